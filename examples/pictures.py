"""Draws the figures of the manual's page "The model in pictures" into the current folder."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import mrmm_jax as mrmm

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"


def thinning(radius: float = 0.3) -> None:
    """Events in order of birth, and those that survive a hard radius."""
    places, survivors = np.random.default_rng(2).random((12, 2)), []
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    for age, place in enumerate(places):
        survives = all(np.hypot(*(place - older)) >= radius for older in survivors)
        for ax in axes[:2]:
            ax.annotate(str(age + 1), place, (5, 4), textcoords="offset points")
        axes[0].plot(*place, "o", color="black")
        axes[1].plot(*place, "o" if survives else "x", color=BLUE if survives else ORANGE)
        if survives:
            survivors.append(place)
            axes[1].add_patch(plt.Circle(place, radius, color=BLUE, alpha=0.1, linewidth=0))
    rows = np.random.default_rng(0).normal(np.repeat(survivors, 60, axis=0), 0.055)
    axes[2].plot(*rows.T, ".", color=GREY, markersize=3)
    axes[2].plot(*np.transpose(survivors), "o", color=BLUE)
    titles = "1. Candidates, in order of birth", "2. Older survivors thin them", "3. The mixture"
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xlim=(-0.2, 1.2), ylim=(-0.2, 1.2), xticks=[], yticks=[], aspect=1)
    figure.savefig("thinning.png")


def repulsion() -> None:
    """Two skewed groups under no repulsion, under the default, and under too much."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.gamma(4, 0.5, 300), 6 + rng.gamma(4, 0.5, 300)])
    default, grid = mrmm.default_model(x), np.linspace(-1, 13, 400)
    radii = {"No repulsion": 0, "The default": default.thinning.radius, "Too much": 30}
    figure, axes = plt.subplots(2, 3, figsize=(11, 5.2), layout="constrained", sharey="row")
    for (title, radius), (top, bottom) in zip(radii.items(), axes.T, strict=True):
        model = dataclasses.replace(default, thinning=mrmm.Hardcore(radius))
        posterior = mrmm.fit(x, model, draws="auto", patience=np.inf, progress=False)
        top.hist(x, 50, density=True, color="#DDDDDD")
        draws = posterior.component_draws()
        for row in np.flatnonzero(draws["draw"] == 0):  # one draw of each chain
            deviation = np.sqrt(draws["covariance"][row].item())
            density = draws["weight"][row] * norm.pdf(grid, draws["location"][row], deviation)
            top.plot(grid, density, color=BLUE, alpha=0.4, linewidth=0.8)
        top.set_title(f"{title}: radius {radius:.2g}\nLPML {posterior.lpml():,.0f}")
        chances = posterior.counts()["occupied"]
        bottom.bar(list(chances), list(chances.values()), color=BLUE)
        bottom.set(xlim=(0.4, 8.6), xticks=range(1, 9), xlabel="occupied components")
    axes[0, 0].set_ylabel("density")
    axes[1, 0].set_ylabel("posterior probability")
    figure.savefig("repulsion.png")


def kernels() -> None:
    distances, no_reach = np.linspace(0, 3, 601), np.zeros((0, 1))
    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    for name, kernel, line in (
        ("Hardcore(1)", mrmm.Hardcore(1), "-"),
        ("Probabilistic(1.5, 0.7)", mrmm.Probabilistic(1.5, 0.7), "--"),
        ("SquaredExponential(1)", mrmm.SquaredExponential(1), ":"),
    ):
        ax.plot(distances, kernel.strength(distances**2, no_reach), line, label=name)
    ax.set(xlabel="distance from an older survivor", ylabel="probability of being thinned")
    ax.legend(frameon=False)
    figure.savefig("thinning-kernels.png")


if __name__ == "__main__":
    thinning()
    repulsion()
    kernels()
