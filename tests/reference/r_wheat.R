# Writes wheat.zip and wheat_queen.gal. Run in this folder.
parts <- list.files(system.file("shapes", package = "spData"), "^wheat\\.", full.names = TRUE)
zip("wheat.zip", parts, flags = "-j9X")
plots <- sf::st_read(grep("shp$", parts, value = TRUE), quiet = TRUE)
spdep::write.nb.gal(spdep::poly2nb(plots, queen = TRUE), "wheat_queen.gal")
