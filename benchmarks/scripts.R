# What a user would run for the probit, with MCMCpack's default length: Rscript scripts.R FOLDER
suppressMessages(library(MCMCpack))
rows <- read.csv(file.path(commandArgs(trailingOnly = TRUE), "mroz.csv"))
formula <- inlf ~ nwifeinc + educ + exper + I(exper^2 / 100) + age + kidslt6 + kidsge6
print(summary(MCMCprobit(formula, rows, B0 = 0.01, seed = 1)))
