"""The same fits in gretl, pydynpd, plm and lavaan.

Each script reads data.csv, times its own fit without that reading, and prints a line
``RESULT seconds coefficients... errors...`` for the regressors other than dummies and intercept.
Fits of the small employment panel are repeated, and their mean time counts.
"""

import shutil
from typing import NamedTuple

_GRETL_SYSTEM = (
    "dpanel 1 ; y const x1 x2 ; GMM(y,2,99) GMM(x1,1,99) GMMlevel(y,1,1) GMMlevel(x1,0,0) x2 "
    "--system --two-step"
)
ONE_THREAD = "set omp_num_threads 1"  # gretl ignores OMP_NUM_THREADS
_GRETL = (
    ONE_THREAD
    + """
open data.csv --quiet
setobs id year --panel-vars
set stopwatch
loop {repeats}
    {command} --quiet
endloop
scalar seconds = $stopwatch / {repeats}
matrix keep = {keep}
printf "RESULT %g %20.12g%20.12g\\n", seconds, $coeff[keep]', $stderr[keep]'
"""
)
_PYDYNPD = """
import contextlib, io, time
import pandas as pd
from pydynpd import regression
data = pd.read_csv("data.csv")
start = time.perf_counter()
for _ in range({repeats}):
    with contextlib.redirect_stdout(io.StringIO()):
        fit = regression.abond("{command}", data.copy(), ["id", "year"])
seconds = (time.perf_counter() - start) / {repeats}
table = fit.models[0].regression_table[:{k}]
print("RESULT", seconds, *table["coefficient"], *table["std_err"])
"""
_PLM = """
suppressMessages(library(plm))
data <- read.csv("data.csv")
seconds <- system.time(for (i in 1:{repeats}) {{
    panel <- pdata.frame(data, index = c("id", "year"))
    table <- {command}
}})[["elapsed"]] / {repeats}
cat("RESULT", seconds, format(table[{keep}, 1:2], digits = 12), "\\n")
"""
# The effect is a latent variable. Union membership may covary with earlier years' errors.
_LAVAAN = """
suppressMessages(library(lavaan))
data <- read.csv("data.csv")[c("id", "year", "wks", "union", "lwage", "ed")]
data$year <- data$year - min(data$year) + 1
t <- 2:7
given <- c("wks1", paste0("union", t - 1), paste0("lwage", t - 1), "ed", "effect")
pairs <- combn(given, 2)
later <- subset(expand.grid(t = t, s = 2:6), s > t)
model <- c(
    sprintf("effect =~ 1 * wks%d", t),
    sprintf("wks%d ~ a * wks%d + b * union%d + c * lwage%d", t, t - 1, t - 1, t - 1),
    paste(pairs[1, ], "~~", pairs[2, ]),
    sprintf("wks%d ~~ union%d", later$t, later$s)
)
seconds <- system.time({
    wide <- reshape(data, direction = "wide", idvar = c("id", "ed"), timevar = "year", sep = "")
    fit <- lavaan(model, wide, auto.var = TRUE, fixed.x = FALSE, information = "observed")
})[["elapsed"]]
table <- parameterEstimates(fit)
table <- table[match(c("a", "b", "c"), table$label), ]
cat("RESULT", seconds, format(c(table$est, table$se), digits = 12), "\\n")
"""
_PGMM = 'summary(pgmm({}, panel, model = "twosteps", {}), robust = TRUE)$coefficients'
_PLM_SYSTEM = "y ~ lag(y) + x1 + x2 | lag(y, 2:99) + lag(x1, 1:99)"
_PLM_HT = (
    "coef(summary(plm(y ~ x1 + x2 + x3 + f1 + f2 | x2 + x3 + f1 | x1, panel, model = 'random', "
    "random.method = 'ht', inst.method = 'baltagi')))"
)


class Peer(NamedTuple):
    command: list
    file: str
    scripts: dict  # by job


def _gretl():
    system = {"repeats": 1, "keep": "{1, 3, 4}"}
    table = "dpanel 2 ; n w w(-1) k ys ys(-1) --time-dummies --two-step"
    democracy = "dpanel 4 ; y dem ; GMM(y,2,99) GMM(dem,1,99) --time-dummies"
    return {
        "countries": _GRETL.format(command=democracy, repeats=1, keep="seq(1, 5)"),
        "large": _GRETL.format(command=_GRETL_SYSTEM, **system),
        "long": _GRETL.format(command=_GRETL_SYSTEM, **system),
        "collapsed": _GRETL.format(command=f"{_GRETL_SYSTEM} --collapse", **system),
        "table4b": _GRETL.format(command=table, repeats=50, keep="seq(1, 7)"),
    }


def _pydynpd():
    system = "y L1.y x1 x2 | gmm(y, 2:.) gmm(x1, 1:.) iv(x2)"
    table = "n L(1:2).n L(0:1).w k L(0:1).ys | gmm(n, 2:.) iv(L(0:1).w k L(0:1).ys)"
    return {
        "large": _PYDYNPD.format(command=system, repeats=1, k=3),
        "long": _PYDYNPD.format(command=system, repeats=1, k=3),
        "collapsed": _PYDYNPD.format(command=f"{system} | collapse", repeats=1, k=3),
        "table4b": _PYDYNPD.format(command=f"{table} | nolevel timedumm", repeats=50, k=7),
    }


def _plm():
    system = 'effect = "individual", transformation = "ld"'
    table = "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1) | lag(n, 2:99)"
    large = _PLM.format(command=_PGMM.format(_PLM_SYSTEM, system), repeats=1, keep="1:3")
    collapsed = _PGMM.format(_PLM_SYSTEM, f"{system}, collapse = TRUE")
    hausman_taylor = _PLM.format(command=_PLM_HT, repeats=1, keep="2:6")
    return {
        "large": large,
        "long": large,
        "collapsed": _PLM.format(command=collapsed, repeats=1, keep="1:3"),
        "table4b": _PLM.format(
            command=_PGMM.format(table, 'effect = "twoways"'), repeats=10, keep="1:7"
        ),
        "ht_10000": hausman_taylor,
        "ht_100000": hausman_taylor,
    }


def peers(pydynpd_python):
    """Return each peer by name, or None where its program is absent."""
    found = {
        "gretl": Peer(["gretlcli", "-b"], "job.inp", _gretl()),
        "pydynpd": Peer([pydynpd_python], "job.py", _pydynpd()),
        "plm": Peer(["Rscript"], "job.R", _plm()),
        "lavaan": Peer(["Rscript"], "job.R", {"wages": _LAVAAN}),
    }
    return {
        name: peer if peer.command[0] and shutil.which(peer.command[0]) else None
        for name, peer in found.items()
    }
