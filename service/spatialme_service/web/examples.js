// The data that ship with the page, and a model for each.

export const EXAMPLES = {
  "example-counts": {
    name: "nc_sids.geojson",
    credit: "Sudden infant deaths in North Carolina's counties, 1974–78 (Cressie 1993).",
    chosen: [
      ["outcome", "deaths"],
      ["family", "poisson"],
      ["exposure", "expected"],
      ["noisy", "nonwhite"],
      ["error", "se"],
      ["errorColumn", "nonwhite_se"],
      ["rowId", "county"],
    ],
  },
  example: {
    name: "ny_leukemia.csv",
    credit: "Leukemia in upstate New York census tracts (Waller & Gotway 2004).",
    chosen: [
      ["outcome", "Z"],
      ["noisy", "PCTOWNHOME"],
      ["covariate", "PCTAGE65P"],
    ],
  },
};
