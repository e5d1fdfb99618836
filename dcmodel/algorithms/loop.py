"""The one loop behind DCA, PPMDC, BDCA, nmBDCA and "auto"."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dcmodel.algorithms.run import Boost
from dcmodel.records import Iteration

if TYPE_CHECKING:
    from dcmodel.algorithms.descent import Descent


# --8<-- [start:loop]
def algorithm_3(run: "Descent") -> Iterator[Iteration]:
    """nmBDCA. With ν = 0 it is BDCA, and with no line search it is DCA."""
    # Step 1. Take x⁰, and count k from 0.
    x = run.start()
    for k in run.iteration_numbers():
        # Step 2. Choose w in ∂h(x), and let y minimise the convex model g − ⟨w, ·⟩.
        model = run.preset.majorization.convex_model(run, x)
        step = run.minimise(model)

        # Step 3. Set d = y − x. If d = 0, then x is critical: stop, unless a strategy goes on.
        if step.critical:
            yield run.record_step(step, Boost(step.y))
            resumed = run.resume(step)
            if resumed is None:
                return
            x = resumed
            continue

        # Otherwise take ν ≥ 0, and the first λ = ζʲλₖ₋₁ with φ(y + λd) ≤ φ(y) − ρλ²‖d‖² + ν.
        nu = run.preset.line_search.nu(run, step, k)
        boost = run.preset.line_search.search(run, step, k, nu)
        yield run.record_step(step, boost)

        # Step 4. Set x = y + λd, and go to Step 2.
        x = run.advance(step, boost.point)
    # --8<-- [end:loop]
