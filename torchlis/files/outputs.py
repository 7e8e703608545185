"""The outputs of one run, as a program writes them. The grammar is in docs/formats.md."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchlis.files.bare import Block, find_blocks, readings
from torchlis.files.cells import Row, read_numbers
from torchlis.files.messages import closest, located
from torchlis.files.named import COLUMNS, LOOSE, ROWS, SURE, Finding, Layout, find_named
from torchlis.files.structured import plain_lines
from torchlis.files.text import read_text
from torchlis.files.tokens import Line, Tokenizer, cells_of, is_comment, separator_of

_DEFAULT_HEADING = re.compile(r"x|[VX]\d+|values?", re.IGNORECASE)  # which name no output
_LAST_LINES = 1000  # that are searched for a misspelt name; outputs come after a log, and the search is slow
_QUOTED = 80  # characters of a line, which is the width of a terminal
_PAIR = "Write each output once, as its name and one number, or head the column of the numbers 'value'"


def read_outputs(path: Path, names: Sequence[str] | None) -> np.ndarray:
    """The outputs in the order of `names`: by name if the file has these names, and else as they come.

    Without `names`, all the outputs are read in the order of the file. What could be read in two ways is refused.
    """
    lines = plain_lines(read_text(path))
    if not lines:
        raise ValueError(f"{path} is empty, so it holds no numbers. Have the program write its outputs there.")
    return _all_outputs(path, lines) if names is None else _wanted_outputs(path, lines, Tokenizer(names))


def _wanted_outputs(path: Path, lines: list[Line], tokenize: Tokenizer) -> np.ndarray:
    layouts, names = find_named(lines, tokenize), tokenize.names
    sure, loose = ([layouts[kind] for kind in kinds if kind in layouts] for kinds in (SURE, LOOSE))
    complete = [layout for layout in sure or loose if all(name in layout for name in names)]
    choices = [_chosen(path, layout, names) for layout in complete]
    # A log may happen to give a few of the names a number. Half of them are named outputs, with some missing.
    blocks = [] if any(2 * len(layout) >= len(names) for layout in sure) else find_blocks(lines)
    blocks = [] if COLUMNS in layouts or ROWS in layouts else blocks
    if blocks and (not choices or _fitting(blocks[-1], len(names))):
        choices.append(_bare(path, lines, blocks, tokenize))
    if not choices:
        raise _missing(path, lines, tokenize, max(sure or loose, key=len, default={}))
    first, *others = (_numbers(path, choice) for choice in choices)
    for other, choice in zip(others, choices[1:], strict=True):
        for index in np.flatnonzero((first != other) & ~(np.isnan(first) & np.isnan(other))).tolist():
            raise _twice(path, names[index], choices[0][index], choice[index])
    return first


def _chosen(path: Path, layout: Layout, names: Sequence[str]) -> list[Finding]:
    """The one number of each name."""
    chosen = []
    for name in names:
        first, *others = [finding for finding in layout[name] if finding.is_plain] or layout[name]
        if other := next((other for other in others if other.text != first.text), None):
            raise _twice(path, name, first, other)
        chosen.append(first)
    return chosen


def _bare(path: Path, lines: list[Line], blocks: list[Block], tokenize: Tokenizer) -> list[Finding]:
    """The last block of bare numbers, if it alone has one number for each name."""
    count, (*earlier, block) = len(tokenize.names), blocks
    if not (findings := _fitting(block, count)):
        found = _findings(block, next(readings(block), []))
        _numbers(path, found)
        raise _refusal(
            path,
            block.lines[0],
            f"starts a block of {len(found)} numbers; expected {count}, one for each observation, with decimal points. "
            "To have other numbers ignored, write each output's name before it",
        )
    if rival := next((other for other in earlier if _fitting(other, count)), None):
        raise _twice(path, tokenize.names[0], _fitting(rival, count)[0], findings[0])
    if all(len(tokens := tokenize(line.text)) == 2 and tokens[1].name for line in block.lines):
        raise _refusal(path, block.lines[0], f"could be two numbers, or a number and then its name. {_PAIR}")
    headers = [line for line in lines if _lists_in_other_order(line, tokenize, is_title=line is block.title)]
    if block.title is not None and _is_header(block.title, block, tokenize):
        headers.append(block.title)
    if headers:
        raise _refusal(
            path,
            headers[0],
            "reads as a header, but not one with the name of each observation right above its number. "
            "Correct it; or if it is a title, start it with #",
        )
    return findings


def _lists_in_other_order(line: Line, tokenize: Tokenizer, *, is_title: bool) -> bool:
    """Whether the title, or a line that is mostly names, has the names in another order than the observations."""
    if not tokenize.may_name(line.text) or tokenize.is_log(line.text) or is_comment(line.text):
        return False
    words = [token for token in tokenize(line.text) if token.is_word]
    named = dict.fromkeys(token.name for token in words if token.name and not token.is_number)
    is_list = len(named) > 1 and (is_title or 2 * len(named) > len(words))
    return is_list and list(named) != [name for name in tokenize.names if name in named]


def _is_header(title: Line, block: Block, tokenize: Tokenizer) -> bool:
    """Whether a title has a word above each number of one row."""
    separator = separator_of(tokenize(block.lines[0].text, decimal_commas="," not in title.text))
    headings = [cell for cell in cells_of(tokenize(title.text), separator) if cell.text]
    if title.text.rstrip().endswith((":", ".", "!")) or all(_DEFAULT_HEADING.fullmatch(cell.text) for cell in headings):
        return False
    is_worded = all(cell.is_word and not cell.is_number for cell in headings)
    return is_worded and len(headings) == len(tokenize.names) and len(block.lines) == 1


def _all_outputs(path: Path, lines: list[Line]) -> np.ndarray:
    """The only block of bare numbers, or else the number at the end of each line that starts with text."""
    blocks, tokenize = find_blocks(lines), Tokenizer(())
    advice = "Give the names of the outputs as output_names, and have the program write them too"
    if len(blocks) > 1:
        raise _refusal(path, blocks[1].lines[0], f"starts a second block of numbers; expected one. {advice}")
    start = blocks[0].lines[-1].number if blocks else 0
    labelled = [finding for line in lines if line.number > start for finding in _labelled(line, tokenize)]
    labelled = [finding for finding in labelled if finding.is_plain] or labelled
    if blocks and not labelled:
        return _numbers(path, _findings(blocks[0], next(readings(blocks[0]), [])))
    if not labelled:
        raise _refusal(path, lines[-1], "ends a file that holds no numbers; expected bare ones, or one after each name")
    heads = [[",0"], [str(len(labelled))]] if len(labelled) > 1 else []  # pandas' header, or a count
    if blocks and [line.text.strip() for line in blocks[0].lines] not in heads:
        raise _refusal(path, labelled[0].line, f"could be an output, and so could the bare numbers above. {advice}")
    return _numbers(path, labelled)


def _labelled(line: Line, tokenize: Tokenizer) -> list[Finding]:
    """The number that ends a line of text, or those after its several equals signs. One in a cell is plain."""
    tokens = [] if is_comment(line.text) else tokenize(line.text)
    while tokens and tokens[-1].text in ("\t", ",", ";", "}"):
        tokens.pop()
    if len(tokens) < 2 or not tokens[-1].is_number:
        return []
    is_cell = tokens[-2].text in (",", ";")
    bound = [token for mark, token in itertools.pairwise(tokens) if mark.text in ("=", ":") and token.is_number]
    if tokens[0].is_number and not is_cell:
        return []
    return [Finding(line, token.text, is_cell) for token in (bound if len(bound) > 1 else tokens[-1:])]


def _fitting(block: Block, count: int) -> list[Finding]:
    return next((found for rows in readings(block) if len(found := _findings(block, rows)) == count), [])


def _findings(block: Block, rows: list[Row]) -> list[Finding]:
    lines = {line.number: line for line in block.lines}
    return [Finding(lines[row.line], cell) for row in rows for cell in row.cells]


def _numbers(path: Path, findings: list[Finding]) -> np.ndarray:
    texts = {finding.line.text for finding in findings}
    separator = ";" if any(";" in text and "=" not in text for text in texts) else " "
    rows = [Row(finding.line.number, [finding.text]) for finding in findings]
    return np.array(read_numbers(path, rows, separator)).flatten()


def _missing(path: Path, lines: list[Line], tokenize: Tokenizer, layout: Layout) -> ValueError:
    name = next(name for name in tokenize.names if name not in layout)
    for line in reversed(lines):
        if tokenize.may_name(line.text) and any(token.name == name for token in tokenize(line.text)):
            return _refusal(
                path, line, f"has the name {name!r}, but not as it has the others, or no one number. {_PAIR}"
            )
    tokens = (token for line in lines[-_LAST_LINES:] for token in tokenize(line.text))
    meant = closest(name, {token.text for token in tokens if not (token.name or token.is_number)})
    advice = _PAIR + "." if meant is None else f"Did you mean {meant!r}?"
    return ValueError(f"{path} ends with {_quote(lines[-1])}, and has no number for the observation {name!r}. {advice}")


def _twice(path: Path, name: str, first: Finding, second: Finding) -> ValueError:
    return _refusal(
        path,
        second.line,
        f"gives the output {name!r} more than once: as {second.text!r:.30}, after {first.text!r:.30} on line "
        f"{first.line.number}. Write each once, and start other lines with #",
    )


def _refusal(path: Path, line: Line, cause: str) -> ValueError:
    return located(path, line.number, f"{_quote(line)} {cause}")


def _quote(line: Line) -> str:
    text = line.text.strip()
    return repr(text if len(text) <= _QUOTED else text[:_QUOTED] + "...")
