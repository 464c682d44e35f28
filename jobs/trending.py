"""Which top keys rose and fell between two ranges of a store."""

from jobs.commandline import options
from jobs.commandline.application import run


def trending(
    asking: options.Asking,
    comparing: options.Comparing,
    showing: options.Showing,
    k: options.KOption = 10,
) -> None:
    """List the keys whose counts changed most, and say which changes exceed the bounds.

    \b
      sketchmill trending STORE --field path --last 7d
      sketchmill trending STORE --from 2026-03-08 --baseline-from 2026-03-01
    """
    from jobs.commandline.asking import Question
    from jobs.commandline.job import deliver
    from jobs.outputs.files import check_output
    from jobs.store.comparisons import TRENDING_COLUMNS, changes

    check_output(showing.output)
    question, field = Question(asking), comparing.field
    question.keep(
        lambda measure: measure.name == "top" and field in (None, measure.field),
        f"top keys of {field or 'any field'}",
        f"--top {field or 'path'}",
    )
    findings = question.compare(
        comparing, lambda before, after: changes(before, after, k), TRENDING_COLUMNS
    )
    deliver(findings, showing, has_read=False)


if __name__ == "__main__":
    run({"trending": trending})
