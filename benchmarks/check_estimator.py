"""Run all of scikit-learn's estimator checks on `MaternMixture`, with very short chains.

Each width of data that the checks use is a compilation, which is why the test suite runs only the
checks on narrow data. JAX_DISABLE_MOST_OPTIMIZATIONS=1 makes those compilations quicker.
"""

import sys
import warnings
from collections import Counter

import sklearn
from sklearn.utils.estimator_checks import check_estimator

import mrmm_jax as mrmm


def main() -> int:
    warnings.filterwarnings("ignore", "this run failed posterior.diagnose")
    results = check_estimator(mrmm.MaternMixture(chains=2, warmup=20, draws=20), on_fail=None)
    for result in results:
        if result["status"] != "passed":
            print(f"{result['status']}: {result['check_name']}: {result['exception']!r}")
    tally = Counter(result["status"] for result in results)
    print(f"scikit-learn {sklearn.__version__}: {dict(tally)}")
    return int("failed" in tally)


if __name__ == "__main__":
    sys.exit(main())
