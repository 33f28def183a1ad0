"""A run's summary as Markdown, in which a user's text can be neither markup nor a link."""

import html
import re

from prefect_reliability.outputs.summary import SummaryTable, rest_of
from prefect_reliability.pipeline.publish import RunResult


def inert(text: str) -> str:
    line = re.sub(r"([\\`*_{}\[\]()#+!|~:@$]|(?<=www)\.)", r"\\\1", " ".join(text.split()))
    return html.escape(line, quote=False)


def markdown(name: str, result: RunResult, sections: list[SummaryTable]) -> str:
    lines = [f"# {inert(name)}, as of {result.as_of}", "", f"Report: {inert(result.report_url)}", ""]
    lines += [f"- {inert(problem)}" for problem in result.problems]
    for section in sections:
        lines += ["", f"## {section.title}", "", _row(section.header), "|" + " --- |" * len(section.header)]
        lines += [_row(row) for row in section.rows]
        if section.more:
            lines += ["", inert(rest_of(section))]
    return "\n".join(lines)


def _row(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(map(inert, cells))} |"
