# Rscript r_packages.R PACKAGE CASE FOLDER WARMUP
# Reads "draws seed" lines. For each it writes the draws into FOLDER and prints the seconds taken.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
case <- sub("large", "probit", arguments[2])
folder <- arguments[3]
warmup <- as.integer(arguments[4])
suppressMessages(library(if (package == "JAGS") "rjags" else package, character.only = TRUE))

read <- function(name) {
  path <- file.path(folder, name)
  if (file.exists(path)) readBin(path, "double", file.size(path) / 8)
}
y <- read("y")
X <- matrix(read("X"), nrow = length(y), byrow = TRUE)
group <- read("group") + 1
k <- ncol(X)
now <- function() as.numeric(Sys.time())
compiling <- 0

# MCMCpack's c0 and d0 are twice the inverse gamma's shape and scale.
with_variance <- function(out) list(beta = out[, 1:k], sigma2 = out[, k + 1])
MCMCpack <- list(
  wages = function(draws, seed) with_variance(MCMCregress(
    y ~ X - 1, burnin = warmup, mcmc = draws, seed = seed, beta.start = 0, B0 = 0.01, c0 = 4, d0 = 2
  )),
  probit = function(draws, seed) list(beta = MCMCprobit(
    y ~ X - 1, burnin = warmup, mcmc = draws, seed = seed, beta.start = 0, B0 = 0.01
  )),
  logit = function(draws, seed) list(beta = MCMClogit(
    y ~ X - 1, burnin = warmup, mcmc = draws, seed = seed, B0 = 0.01, tune = 2.38 / sqrt(k)
  )),
  tobit = function(draws, seed) with_variance(MCMCtobit(
    y ~ X - 1, burnin = warmup, mcmc = draws, seed = seed, beta.start = 0, B0 = 0.01, c0 = 4, d0 = 2
  )),
  panel = function(draws, seed) {
    rows <- data.frame(y = y, x = X[, -1], group = group)
    out <- MCMChregress(
      reformulate(paste0("x.", 1:(k - 1)), "y"), ~x.1, "group", rows, burnin = warmup, mcmc = draws, thin = 1,
      verbose = 0, seed = seed, Vbeta = 100, r = 4, R = diag(0.1 / 4, 2), nu = 2, delta = 1
    )$mcmc
    list(beta = out[, 1:k], sigma2 = out[, "sigma2"], D = out[, startsWith(colnames(out), "VCV")])
  }
)

prior <- list(betabar = rep(0, k), A = diag(0.01, k))
sweeps <- function(draws) list(R = warmup + draws, nprint = 0)
kept <- function(out) as.matrix(unclass(out))[-(1:warmup), ]
bayesm <- list(
  wages = function(draws, seed) {
    out <- runiregGibbs(list(y = y, X = X), c(prior, nu = 4, ssq = 0.5), sweeps(draws))
    list(beta = kept(out$betadraw), sigma2 = kept(out$sigmasqdraw))
  },
  probit = function(draws, seed) {
    list(beta = kept(rbprobitGibbs(list(y = y, X = X), prior, sweeps(draws))$betadraw))
  },
  # A choice between two alternatives, the first of which has no regressors.
  logit = function(draws, seed) {
    choices <- list(p = 2, y = y + 1, X = X %x% c(0, 1))
    list(beta = kept(rmnlIndepMetrop(choices, prior, c(sweeps(draws), nu = 30))$betadraw))
  }
)

jags <- function(text, data, names) function(draws, seed) {
  load.module("glm", quiet = TRUE)
  text <- paste("model { for (j in 1:k) { beta[j] ~ dnorm(0, 0.01) }", text, "}")
  start <- now()
  model <- jags.model(
    textConnection(text), c(data, list(y = y, X = X, n = length(y), k = k)),
    list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed), n.adapt = 0, quiet = TRUE
  )
  compiling <<- now() - start
  # A model with nothing to adapt skips these sweeps, and then takes them as plain ones.
  adapt(model, warmup, end.adaptation = TRUE, progress.bar = "none")
  if (model$iter() < warmup) update(model, warmup - model$iter(), progress.bar = "none")
  lapply(jags.samples(model, names, draws, progress.bar = "none"), function(x) t(matrix(x, ncol = draws)))
}
binary <- function(link) jags(
  sprintf("for (i in 1:n) { %s(p[i]) <- inprod(X[i, ], beta); y[i] ~ dbern(p[i]) }", link), list(), "beta"
)
JAGS <- list(
  probit = binary("probit"),
  logit = binary("logit"),
  panel = jags(
    "for (i in 1:n) { y[i] ~ dnorm(inprod(X[i, ], beta) + b[group[i], 1] + b[group[i], 2] * X[i, 2], tau) }
     for (g in 1:max(group)) { b[g, 1:2] ~ dmnorm(zero, precision) }
     precision ~ dwish(scale, 4); D <- inverse(precision)
     tau ~ dgamma(2, 1); sigma2 <- 1 / tau",
    list(group = group, zero = c(0, 0), scale = diag(0.1, 2)), c("beta", "sigma2", "D")
  ),
  epilepsy = jags(
    "for (i in 1:n) { log(rate[i]) <- inprod(X[i, ], beta) + b[group[i]]; y[i] ~ dpois(rate[i]) }
     for (g in 1:max(group)) { b[g] ~ dnorm(0, tau) }
     tau ~ dgamma(2, 1); sigma2 <- 1 / tau",
    list(group = group), c("beta", "sigma2")
  )
)

sampler <- list(MCMCpack = MCMCpack, bayesm = bayesm, JAGS = JAGS)[[package]][[case]]
answer <- function(...) {
  cat("\nanswer", ..., "\n")
  flush(stdout())
}
answer("ready")
requests <- file("stdin", "r")
while (length(request <- scan(requests, integer(), nlines = 1, quiet = TRUE))) {
  set.seed(request[2])
  start <- now()
  values <- sampler(request[1], request[2])
  seconds <- now() - start - compiling
  for (name in names(values)) writeBin(as.double(t(unclass(values[[name]]))), file.path(folder, name))
  answer(seconds, compiling, names(values))
}
