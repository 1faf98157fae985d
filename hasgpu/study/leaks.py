"""Whether a run tests a solver on drops that it was trained on."""

from hasgpu.errors import naming
from hasgpu.messages import warn
from hasgpu.study.store.folder import Run, open_run


def _given_channels(run: Run) -> set[float]:
    """Each drop's first gain above 0, where the gains come from a file. A smaller network has the same."""
    gains = (source.inputs["gain"].flatten(1) for source in run.sources if "gain" in source.inputs)
    return {each for gain in gains for each in gain.gather(1, (gain > 0).byte().argmax(1, True))[:, 0].tolist()} - {0}


def _leak(run: Run, training: str | int) -> str | None:
    if isinstance(training, int):
        source, seed, shared = f"seed {training}", training, set()
    else:
        with naming("trained_on"):
            other = open_run(training)
        source, seed, shared = training, other.study.run.seed, _given_channels(run) & _given_channels(other)
    said = f"A solver was trained on {source}, and this run's drops overlap with those:"
    if shared:
        return f"{said} {len(shared)} have the same gains, from a file. Test on other gains."
    if seed == run.study.run.seed:
        return (
            f"{said} both have the seed {seed}, and a smaller network is the start of a larger one. Set another seed."
        )
    return None


def warn_of_leaks(run: Run) -> None:
    given = run.study.run.trained_on
    for training in given if isinstance(given, list) else [given]:
        if leak := _leak(run, training):
            warn(leak, bears_on_numbers=True)
