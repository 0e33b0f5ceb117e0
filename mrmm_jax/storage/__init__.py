"""Saved posteriors and checkpoints. docs/storage.md has the parts that a user may want to read.

The header of a posterior
    kind, format    "mrmm_jax posterior", and the number of the format
    model           nested {"class", "module", "arguments"}. `module` is null for our own classes,
                    and an array is {"array", "shape", "dtype"}
    columns, trace  the names of the data's columns, or null; and of the traces, in order
    settings        the options of `fit`, and `stream`, the fit's index in a batch
    run, failed_chains, device
    stopped         why an automatic run gave up, as in `RunRecord`. It may be null or absent
    is_cramped      whether warm-up removed components to keep a hard radius. Absent means false
    effort          the `MoveSchedule`. If it is null or absent, the pure kernel's is used
    state_version   of `state/`. With another, the draws open, and only going on is refused

Its further arrays
    weights         how many times each row counted, if any did more than once
    run/            chain_ids, start_ids, capacity_used, and acceptance/MOVE as (accepted, proposed)
    state/, paused  each chain's last `State`, in working units, and its paused sweeps
    jump_proposal/  with moves="jumps". If absent, one is fitted to the first half of the draws
    catalogue/      the fields of `Catalogue`

A location has an entry for each level of a category, and a line's is its intercept and slopes. A
spread is W for all full Gaussians and Student-t's, 1 / σ for `DiagonalGaussian`, log κ for
`VonMises` and `VonMisesFisher`, (log κ₁, log κ₂, artanh ρ) for `SineVonMises`, the log sizes for
`NegativeBinomial`, and the errors' precision for `Regression`. `Mixed` joins those of its parts.
A parameter that is not learned has none.

What each format added
    2   `StudentT`, `NegativeBinomial`, `Categorical`, `Mixed`, `WithNoise`, missing cells, periods
        and weights
    3   the hierarchical and tied families, `LogUniform`, lines, directions and correlated angles
    4   `far_means`, `far_share`, `trusted_distance` and `outer`, each left out where it is None
    5   the catalogue, with a fourth number of `effort`; and the files of checkpoints.py

Checkpoints of formats 1, 3 and 4 have B-state.npz and B-chunk-N.npz for each batch B. They are left
as they are, and the run goes on in new files beside them.
"""
