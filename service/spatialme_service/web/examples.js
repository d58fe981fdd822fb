// The data that ship with the page, and a model for each.

export const EXAMPLES = {
  "example-margins": {
    name: "nyc_disability.geojson",
    credit: "Disability and unemployment in New York City, 2019–23 (American Community Survey, from the City Council's councilcount). The errors' correlation is assumed.",
    chosen: [
      ["outcome", "disability"],
      ["precision", "outcome_se"],
      ["outcome_se", "disability_se"],
      ["noisy", "unemployment"],
      ["error", "moe"],
      ["errorColumn", "unemployment_moe"],
      ["moeLevel", "0.9"],
      ['correlated:["unemployment","disability"]', "number"],
      ['correlation:["unemployment","disability"]', "0.1"],
      ["covariate", "aged_45_plus"],
      ["rowId", "neighbourhood"],
    ],
  },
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
