"""Five classic panels, with their columns described and their credit."""

from importlib import resources

import pandas as pd

from dynpanel._options import choice

__all__ = ["describe", "load"]

_DESCRIPTIONS = {
    "democracy": """\
Income and democracy in 211 countries, every fifth year of 1950-2000. 2,321 rows,
many with missing values.
Source: Acemoglu, Johnson, Robinson and Yared (2008), as distributed with R's pder
(GPL >= 2).

country    name of the country (the entity)
year       year (the time)
democracy  index of political rights, from 0 to 1, the most democratic
income     log of real GDP per head
sample     1 in the rows of the authors' base sample""",
    "empluk": """\
Employment of 140 UK companies, 1976-1984. Unbalanced, 1,031 rows.
Source: Arellano and Bond (1991), as distributed with R's plm (GPL >= 2).

firm     company number (the entity)
year     year (the time)
sector   industry, 1 to 9
emp      employees, in thousands
wage     real wage
capital  gross capital stock
output   output of the industry, an index
n        log of emp
w        log of wage
k        log of capital
ys       log of output""",
    "fdi": """\
US outward foreign direct investment in 341 pairs of an industry and a partner country,
1989-1999. Unbalanced and with gaps, 2,767 rows.
Source: Egger and Pfaffermayr (2004), from the Journal of Applied Econometrics' data
archive, as distributed with R's pder (GPL >= 2).

id        the pair of industry and partner (the entity)
year      year (the time)
indusid   industry, 1 to 7
importid  number of the partner country, of which there are 69
lrex      log of real exports
lrfdi     log of the real stock of outward FDI
lgdt      log of the sum of the two countries' real GDP
lsimi     log of their similarity in size
lrk       log of their relative endowment of physical capital
lrh       log of their relative endowment of human capital
lrl       log of their relative endowment of labour
ldist     log of the distance between them (time-invariant)
lkldist   ldist times (lrk - lrl), the log of the relative capital-labour ratio
lkgdt     lgdt times the absolute value of lrk""",
    "snmesp": """\
Employment and wages in 738 Spanish firms, 1983-1990. Balanced, 5,904 rows.
Source: Alonso-Borrego and Arellano (1999), as distributed with R's plm (GPL >= 2).

firm  firm number (the entity)
year  year (the time)
n     log of employment
w     log of wages
k     log of the real capital stock
y     log of real output""",
    "wages": """\
Wages of 595 US heads of household, 1976-1982. Balanced, 4,165 rows.
Source: Cornwell and Rupert (1988), from the Panel Study of Income Dynamics, as
distributed with R's plm (GPL >= 2). Yes and no are coded 1 and 0.

id       person number (the entity)
year     year (the time)
exp      years of full-time work
wks      weeks worked
bluecol  has a blue-collar job
ind      works in manufacturing
south    lives in the South
smsa     lives in a metropolitan area
married  is married
union    has a wage set by a union contract
ed       years of education (time-invariant)
black    is black (time-invariant)
lwage    log of the wage
fem      is a woman (time-invariant)""",
}


def describe(name: str) -> str:
    """Describe a bundled panel: its extent, its source and its columns.

    Parameters
    ----------
    name : {"democracy", "empluk", "fdi", "snmesp", "wages"}

    Examples
    --------
    >>> import dynpanel as dp
    >>> print(dp.datasets.describe("snmesp"))
    Employment and wages in 738 Spanish firms, ...
    """
    return _DESCRIPTIONS[choice("name", name, list(_DESCRIPTIONS))]


def load(name: str) -> pd.DataFrame:
    """Load a bundled panel. `describe` gives its columns and its credit.

    Parameters
    ----------
    name : {"democracy", "empluk", "fdi", "snmesp", "wages"}
        Income and democracy (Acemoglu, Johnson, Robinson and Yared 2008), UK employment
        (Arellano and Bond 1991), US foreign direct investment (Egger and Pfaffermayr 2004),
        Spanish firms (Alonso-Borrego and Arellano 1999) or US wages (Cornwell and Rupert 1988).

    Returns
    -------
    DataFrame
        A fresh copy, with the description in ``attrs["description"]``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> dp.datasets.load("wages").shape
    (4165, 14)
    """
    description = describe(name)
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["description"] = description
    return frame
