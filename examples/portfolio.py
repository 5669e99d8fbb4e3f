"""Online portfolio selection under position limits, on 33 years of daily prices.

Each stock must hold between 1% and 10% of the wealth, and each sector between 10% and 25%.
Those limits are one `NestedLimits`, so the whole backtest is one jitted `scan`. The usual
way is a Python loop that gives each day's projection to cvxpy. It needs the `portfolio`
extra.
"""

import time
from collections.abc import Callable

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from tqdm import tqdm

import jaxproj as jp

STOCK_LIMITS, SECTOR_LIMITS = (0.01, 0.1), (0.1, 0.25)
DAYS_A_YEAR, STEP_SIZE = 252, 0.05
SECTORS = {
    "technology": ["AAPL", "AMD", "MSFT"],
    "banks and industry": ["BAC", "GE", "JPM"],
    "retail": ["BBY", "HD", "WMT"],
    "energy": ["CVX", "RRC", "XOM"],
    "health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
    "staples": ["KO", "PEP", "PG"],
}
STOCKS = [stock for stocks in SECTORS.values() for stock in stocks]
SECTOR_OF = [sector for sector, stocks in SECTORS.items() for _ in stocks]
MEMBERS = np.float32([np.isin(STOCKS, stocks) for stocks in SECTORS.values()])
options = arguments(__doc__)


def daily_growth() -> np.ndarray:
    """(days, stocks) each price over that of the day before."""
    if options.small:
        return np.random.default_rng(0).lognormal(0, 0.02, (12, len(STOCKS)))
    from skfolio.datasets import load_sp500_dataset

    prices = load_sp500_dataset()[STOCKS].to_numpy()
    return prices[1:] / prices[:-1]


LIMITS = jp.NestedLimits(*STOCK_LIMITS, groups=[(SECTOR_OF, *SECTOR_LIMITS)])
EQUAL = np.full(len(STOCKS), 1 / len(STOCKS), "float32")


@jax.jit
def by_jaxproj(growth: jax.Array) -> jax.Array:
    """(days, stocks) the portfolio that is held on each day."""

    def day(
        state: jp.online.State, today: jax.Array
    ) -> tuple[jp.online.State, jax.Array]:
        gradient = -today / (today @ state.x)  # Of the loss, −log(growth in wealth).
        return jp.online.step(state, gradient, LIMITS, STEP_SIZE), state.x

    return jax.lax.scan(day, jp.online.init(LIMITS, x0=EQUAL), growth)[1]


x, y = cp.Variable(len(STOCKS)), cp.Parameter(len(STOCKS))
projection = cp.Problem(  # With a parameter, cvxpy compiles once and starts warm.
    cp.Minimize(cp.sum_squares(x) - 2 * y @ x),
    [
        x >= STOCK_LIMITS[0],
        x <= STOCK_LIMITS[1],
        MEMBERS @ x >= SECTOR_LIMITS[0],
        MEMBERS @ x <= SECTOR_LIMITS[1],
        cp.sum(x) == 1,
    ],
)


def by_cvxpy(growth: np.ndarray) -> np.ndarray:
    held = [EQUAL]
    for today in growth[:-1]:
        y.value = held[-1] + STEP_SIZE * today / (today @ held[-1])
        projection.solve(cp.OSQP, eps_abs=1e-8, eps_rel=1e-8)
        held.append(x.value)
    return np.array(held)


def timed(backtest: Callable, growth: np.ndarray) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return np.asarray(backtest(growth)), time.perf_counter() - start


def yearly_return(held: np.ndarray, growth: np.ndarray) -> float:
    return 100 * np.expm1(DAYS_A_YEAR * np.log((held * growth).sum(axis=1)).mean())


periods = np.split(np.float32(daily_growth()), 4)
print(f"Compiling and a first run: {timed(by_jaxproj, periods[0])[1]:.1f} s")
rows = []
for growth in tqdm(periods, desc="periods"):
    (held, ours), (same, theirs) = timed(by_jaxproj, growth), timed(by_cvxpy, growth)
    returns = yearly_return(held, growth), yearly_return(EQUAL, growth)
    np.testing.assert_allclose(held, same, atol=1e-5)
    rows.append((1e3 * ours, 1e3 * theirs, abs(held - same).max(), *returns))

print(f"Four periods of {len(periods[0])} days")
for name, style, row in zip(
    [
        "jaxproj, ms",
        "cvxpy, ms",
        "weights differ by",
        "% a year, learned",
        "% a year, equal",
    ],
    [".0f", ".0f", ".0e", ".1f", ".1f"],
    np.transpose(rows),
    strict=True,
):
    print(f"{name:20}" + "".join(f"{value:8{style}}" for value in row))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
axes[0].plot(held, linewidth=0.8)
axes[1].plot(held @ MEMBERS.T, linewidth=0.8, label=list(SECTORS))
for axis, name, limits in zip(
    axes, ["stock", "sector"], [STOCK_LIMITS, SECTOR_LIMITS], strict=True
):
    for limit in limits:
        axis.axhline(limit, color="0.3", linestyle=":")
    axis.set(title=f"Share of wealth in each {name}", xlabel="day of the last period")
figure.legend(loc="outside lower center", ncols=len(SECTORS))
save(figure, options.output, "portfolio")
