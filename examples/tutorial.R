# docs/tutorial.md in R, which explains each step. Run it in an empty folder:
#
#     RETICULATE_PYTHON=path/to/.venv/bin/python Rscript tutorial.R

jaxcov <- reticulate::import("jaxcov")

# Read the panel.
panel <- jaxcov$read_panel("example:wagepan", controls = "C(year) + educ + black + hisp")
print(panel)

# Look at the moments.
moments <- panel$moments()
covariances <- moments$to_frame()
print(round(with(covariances, tapply(value, list(s, t), c)), 3), na.print = "")

# Fit a model.
result <- jaxcov$fit("sty", moments)
print(result)
estimates <- result$tidy()
print(estimates["rho", c("estimate", "std_error")])
result$plot$life_cycle(c(0, 1, 4))$savefig("life_cycle.png")

# Compare models. A named list is a Python mapping.
models <- jaxcov$models
own <- models$Permanent() + models$Persistent(initial = TRUE) + models$Transitory()
fits <- list(sty = result, `own start` = jaxcov$fit(own, moments), ar = jaxcov$fit("ar", moments))
comparison <- jaxcov$table(fits)
print(comparison)
comparison$save("models.tex")

# Split the variance.
fits$ar$plot$decomposition()$savefig("decomposition.png", dpi = 110)
parts <- fits$ar$decomposition()
print(parts[c("time", "total", "permanent_share", "permanent_share_se")])

# Test and bootstrap.
print(result$wald_test("rho = 1")$p_value)
print(result$delta_method("var_shock / (1 - rho^2)"))
resampled <- result$bootstrap(200, seed = 0)
print(resampled$std_errors)
resampled$plot$draws()$savefig("draws.png")

# Take it to a macro model. R counts from 1, so chain$grid[1, ] is the age of entry.
chain <- result$markov_chain(7)
print(chain)
chain$save("chain.mat")

# Keep everything.
resampled$report("sty", inputs = "example:wagepan", command = "Rscript tutorial.R")
