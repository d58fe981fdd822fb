# Where the rows are: coordinates, an sf object's geometry, or an spdep neighbours list.

named_part <- function(data, names) {
  for (name in setdiff(names, names(data))) refuse("The data has no column '", name, "'.")
  list(columns = do.call(c, unname(Map(as_columns, data[names], names))))
}

location_part <- function(data, coords, lonlat) {
  if (is.null(coords)) {
    return(NULL)
  }
  if (!is.character(coords) || length(coords) != 2) refuse("`coords` names two columns, such as c(\"x\", \"y\").")
  axes <- if (lonlat) c("lon", "lat") else c("x", "y")
  c(named_part(data, coords), list(fields = list(location = stats::setNames(as.list(coords), axes))))
}

neighbours_part <- function(data, neighbours, area) {
  if (is.null(neighbours)) {
    return(NULL)
  }
  if (identical(neighbours, "queen") || identical(neighbours, "rook")) {
    return(list(fields = list(neighbours = list(contiguity = neighbours))))
  }
  if (inherits(neighbours, "listw") || !inherits(neighbours, "nb")) {
    refuse("`neighbours` is \"queen\", \"rook\" or an spdep nb. Of a listw, give its $neighbours.")
  }
  ids <- as.character(seq_along(neighbours))
  # spdep marks an island with a lone 0, which indexes nothing.
  adjacency <- stats::setNames(lapply(unclass(neighbours), function(near) I(ids[near])), ids)
  list(
    columns = list(`place in nb` = ids[nb_positions(data, neighbours, area)]),
    fields = list(neighbours = list(id = "place in nb", adjacency = adjacency))
  )
}

# As text, R writes 100000 as 1e+05, so numbers are matched as numbers.
match_regions <- function(codes, regions) {
  match(codes, if (is.numeric(codes)) suppressWarnings(as.numeric(regions)) else regions, incomparables = NA)
}

# For each row, its entry in the nb.
nb_positions <- function(data, nb, area) {
  regions <- as.character(attr(nb, "region.id"))
  if (!is.null(area) && (length(nb) != nrow(data) || anyDuplicated(data[[area]]))) {
    positions <- match_regions(data[[area]], regions)
    if (anyNA(positions[!is.na(data[[area]])])) {
      refuse("Some values of '", area, "' are not in the nb's region.id. Set attr(nb, \"region.id\") to the areas' codes.")
    }
    return(positions)
  }
  if (length(nb) != nrow(data)) {
    refuse(
      "The nb has ", length(nb), " areas and the data ", nrow(data), " rows. Subset both alike; or, for several ",
      "rows per area, name as `area` the column that holds the nb's region.id."
    )
  }
  # Ids of 1 to n may be no more than positions. Any others name the areas, if the data has them.
  numbered <- identical(regions, as.character(seq_along(nb)))
  codes <- c(if (!numbered) Filter(is.atomic, data), list(rownames(data)))
  orders <- Filter(function(order) !anyNA(order) && !anyDuplicated(order), lapply(codes, match_regions, regions))
  if (!length(orders) || !all(vapply(orders, is.unsorted, NA))) {
    return(seq_along(nb))
  }
  if (!numbered) {
    return(orders[[1]])
  }
  warning(
    "The nb is matched to the rows by position, but the rows' names are in another order. If the data were sorted ",
    "after it was made, make it again.",
    call. = FALSE
  )
  seq_along(nb)
}

# A GeoPackage keeps the geometry and its coordinate system. Returns the data set's id.
upload_with_geometry <- function(server, columns, geometry) {
  file <- tempfile(fileext = ".gpkg")
  on.exit(unlink(file))
  frame <- list2DF(columns)
  frame[["spatialme shape"]] <- geometry
  options <- c("FID=spatialme_row", "GEOMETRY_NAME=spatialme_shape", "SPATIAL_INDEX=NO")
  suppressMessages(sf::st_write(sf::st_as_sf(frame), file, "data", layer_options = options, quiet = TRUE))
  content <- readBin(file, "raw", file.size(file))
  type <- httr::content_type("application/octet-stream")
  parsed(call_server(server, "POST", "/v1/datasets", type, body = content, repeatable = FALSE))$id
}
