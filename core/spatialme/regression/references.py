"""The works that the methods cite."""

HUQUE_2014 = (
    "Huque MH, Bondell HD, Ryan LM (2014). On the impact of covariate measurement error on spatial regression "
    "modelling. Environmetrics 25, 560–570."
)
HUQUE_2016 = (
    "Huque MH, Bondell HD, Carroll RJ, Ryan LM (2016). Spatial regression with covariate measurement error: "
    "a semiparametric approach. Biometrics, doi:10.1111/biom.12474."
)
LI_2009 = (
    "Li Y, Tang H, Lin X (2009). Spatial linear mixed models with covariate measurement errors. "
    "Statistica Sinica 19, 1077–1093."
)
NAKAMURA_1990 = (
    "Nakamura T (1990). Corrected score function for errors-in-variables models: methodology and application to "
    "generalized linear models. Biometrika 77, 127–137."
)
VECCHIA_1988 = (
    "Vecchia AV (1988). Estimation and model identification for continuous spatial processes. Journal of the Royal "
    "Statistical Society B 50, 297–312."
)
WOOD_2006 = "Wood S (2006). Generalized Additive Models: An Introduction with R. Chapman and Hall/CRC."
