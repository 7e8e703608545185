"""Finding the numbers that stand beside or below the names of a program's outputs."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchlis.files.bare import is_bare
from torchlis.files.structured import VALUE_COLUMNS
from torchlis.files.tokens import SEPARATORS, Line, Token, Tokenizer, cells_of, is_comment, separator_of

# The layouts. A line in a sure one is an output beyond doubt. One in a loose one may be a log that mentions a name.
SURE = PAIRS, COLUMNS, ROWS = "pairs", "columns", "rows"
LOOSE = AFTER_TEXT, NUMBER_FIRST, BELOW_TEXT, WHOLE = "after text", "number first", "below text", "whole numbers"
_RULE = re.compile(r"[-=+|:_\s]+")
_UNITS = re.compile(r"(?:[\s,;|]*+(?:\([^\d()][^()]*+\)|\[[^\d\[\]][^\[\]]*+\]))++[\s,;|]*+")
_FIRST_ROW = "0", "1"  # what pandas and R put in front of a row, without a heading


class Finding(NamedTuple):
    """The text of an output's number, and its line. One that is not plain gives way to one that is."""

    line: Line
    text: str
    is_plain: bool = True


Layout = dict[str, list[Finding]]
_Found = Iterator[tuple[str, str, Finding]]  # each with its layout and its name


def find_named(lines: Sequence[Line], tokenize: Tokenizer) -> dict[str, Layout]:
    """For each layout, what it finds of each name. A line is judged by itself, and by the header above it."""
    layouts: dict[str, Layout] = defaultdict(lambda: defaultdict(list))
    header: list[Token] = []  # the latest with a column of values
    logs: list[int] = []  # which can hold only loose layouts, and are slow to search

    def search(index: int) -> None:
        for layout, name, finding in _search(lines, index, header, tokenize):
            layouts[layout][name].append(finding)

    for index, (_, text) in enumerate(lines):
        may_head = "value" in text.lower() and not tokenize.is_log(text)
        if may_head and _heads_values(tokens := tokenize(text.lstrip("# "))):
            header = tokens
        if tokenize.may_name(text):
            (logs.append if not header and tokenize.is_log(text) else search)(index)
    header = []
    for index in logs if layouts.keys().isdisjoint(SURE) else []:
        search(index)
    if PAIRS in layouts:  # among other pairs, `2020,5` is no number with a decimal comma
        for name, findings in layouts.pop(WHOLE, {}).items():
            layouts[PAIRS][name] += findings
    return layouts


def _search(lines: Sequence[Line], index: int, header: list[Token], tokenize: Tokenizer) -> _Found:
    tokens = tokenize((line := lines[index]).text)
    if is_recut := "," in line.text and not any(token.name for token in tokens):  # as in `day 5,1`
        tokens = tokenize(line.text, decimal_commas=False)
    if not any(token.name for token in tokens) and not is_comment(line.text):
        return
    found = list(_columns(lines, index, tokens, tokenize))
    if not found and not (is_comment(line.text) and not tokens[0].name):
        found = [*_row(line, header, tokenize), *_pairs(line, tokens)]
    is_whole = is_recut and is_bare(line.text)
    yield from ((WHOLE if is_whole and layout != ROWS else layout, name, finding) for layout, name, finding in found)


def _pairs(line: Line, tokens: list[Token]) -> _Found:
    """Names that have their number next to them."""
    end = next((i for i, token in enumerate(tokens) if i and not token.name and is_comment(token.text)), len(tokens))
    words = [i for i, token in enumerate(tokens) if token.is_word]
    numbers = {i for i in words if tokens[i].is_number and i < end}
    starts = [i for i in words if tokens[i].name and (i not in numbers or i == words[0] or _is_bound(tokens, i))]
    if not starts:
        return
    layout = PAIRS if starts[0] == words[0] else AFTER_TEXT
    before = [i for i in words if i < starts[0] and i in numbers]
    is_alone = not before or (before == words[:1] and tokens[before[0]].text.isdigit())  # but for an index
    for start, stop in zip(starts, [*starts[1:], len(tokens)], strict=True):
        name, after = tokens[start].name or "", [i for i in range(start + 1, stop) if i in numbers]
        if before and len(starts) == len(numbers) == 1 and _is_joined(tokens, before[0], start):
            yield NUMBER_FIRST, name, Finding(line, tokens[before[0]].text)
        if not after:
            is_blank = start + 2 == len(tokens) and tokens[-1].text in (",", ";")  # as pandas writes NaN
            if is_blank and is_alone and len(starts) == 1 and start not in numbers:
                yield layout, name, Finding(line, "", is_plain=False)
            continue
        is_adjacent = not any(token.is_word for token in tokens[start + 1 : after[0]])
        if _is_bound(tokens, start):
            is_list = len(after) > 1 and all(token.is_mark for token in tokens[after[0] + 1 : after[1]])
            fits = is_adjacent and not is_list
        else:
            is_indexed = tokens[start + 1].text in ("(", "[")  # h(2) is another output than h
            fits = len(after) == 1 and is_alone and not is_indexed and _is_joined(tokens, start, after[0])
        if fits and tokens[after[0] - 1].text != "(":  # which is a minus sign to an accountant
            is_plain = is_adjacent and len(after) == 1 and not tokens[start].has_unit
            yield layout, name, Finding(line, tokens[after[0]].text, is_plain)


def _is_bound(tokens: list[Token], index: int) -> bool:
    """Whether an equals sign or a colon follows a token."""
    following = (tokens[later].text for later in range(index + 1, len(tokens)))
    return next((text for text in following if text != "\t"), None) in ("=", ":")


def _is_joined(tokens: list[Token], left: int, right: int) -> bool:
    """Whether nothing but marks, whole cells or the word "is" stands between two tokens."""
    words = [token.text for token in tokens[left + 1 : right] if token.is_word]
    return words in ([], ["is"]) or all(
        tokens[i].is_mark and tokens[i].text in SEPARATORS for i in (left + 1, right - 1)
    )


def _heads_values(tokens: list[Token]) -> bool:
    cells = cells_of(tokens, separator_of(tokens))
    headings = [cell.text.lower() in VALUE_COLUMNS for cell in cells]
    return len(cells) > 1 and sum(headings) == 1 and not any(cell.is_number for cell in cells)


def _row(line: Line, header: list[Token], tokenize: Tokenizer) -> _Found:
    """A name in one cell of a table, and a number in its column of values."""
    if not header:
        return
    separator = separator_of(header)
    headings = [cell.text.lower() for cell in cells_of(header, separator)]
    cells = cells_of(tokenize(line.text, decimal_commas=separator != ","), separator)
    if len(cells) == len(headings) + 1 and line.text.startswith('"'):  # R's row names
        headings.insert(0, "")
    if len(cells) == len(headings):
        row = dict(zip(headings, cells, strict=True))
        value = next(row.pop(heading) for heading in VALUE_COLUMNS if heading in row)
        names = {cell.name for heading, cell in row.items() if cell.name and (heading == "name" or not cell.is_number)}
        if len(names) == 1 and (value.is_number or not value.text):
            yield ROWS, names.pop(), Finding(line, value.text)


def _columns(lines: Sequence[Line], index: int, tokens: list[Token], tokenize: Tokenizer) -> _Found:
    """Names in a header, and the numbers below them."""
    text, wanted = lines[index].text, len(tokenize.names)
    has_numbers = any(token.is_number for token in tokens)
    if has_numbers and not 1 < wanted <= sum(bool(token.name) for token in tokens):
        return
    is_remark = is_comment(text) and not tokens[0].name
    tokens = tokenize(text.lstrip("#! ") if is_remark else text, decimal_commas=False)
    headings = cells_of(tokens, separator := separator_of(tokens))
    named = [cell for cell in headings if cell.name]
    if len(named) < (min(wanted, 2) if is_remark else 1):
        return
    if any(cell.is_number and not cell.name for cell in headings) and not all(cell.is_number for cell in named):
        return
    while not headings[-1].text:
        headings.pop()
    for row in _rows_below(lines, index, headings, separator, tokenize):
        is_sure = len(named) > 1 or separator is not None or is_bare(row[0].line.text)
        for heading, finding in zip(headings, row, strict=True):
            if heading.name:
                yield COLUMNS if is_sure else BELOW_TEXT, heading.name, finding


def _rows_below(
    lines: Sequence[Line], index: int, headings: list[Token], separator: str | None, tokenize: Tokenizer
) -> Iterator[list[Finding]]:
    """The rows that fit a header. If it holds only names, a row's numbers may go on over several lines."""
    row: list[Finding] = []
    width, shape, may_wrap = len(headings), None, all(heading.name for heading in headings)
    may_have_units = sum(bool(heading.name) for heading in headings) > 1  # in one row of text
    for line in map(lines.__getitem__, range(index + 1, len(lines))):
        if _RULE.fullmatch(line.text) or (_UNITS.fullmatch(line.text) and not is_bare(line.text)):
            continue
        tokens = tokenize(line.text, decimal_commas=separator != ",")
        cells = cells_of(tokens, separator and separator_of(tokens))
        while len(cells) > width and not cells[-1].text:
            cells.pop()
        cells = cells[len(cells) == width + 1 and cells[0].text in _FIRST_ROW :]
        kinds = [cell.is_number for cell in cells]
        has_name = any(cell.name and not cell.is_number for cell in cells)
        if may_have_units and len(cells) == width and not (any(kinds) or has_name):
            may_have_units = False
            continue
        if is_comment(line.text) or has_name or not any(kinds):
            return
        may_have_units = False
        row += [Finding(line, cell.text) for cell in cells]
        if len(row) == width and shape in (None, kinds):
            yield row
            row, shape = [], kinds
        elif len(row) >= width or not (may_wrap and all(kinds)):
            return
