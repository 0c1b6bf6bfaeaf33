"""Which files of a folder are samples, and whose."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._messages import collected_warnings, listing, option, unknown, warn
from ._matching import Matcher
from ._options import NAMED, Options
from ._sample_file import HTSEQ, SampleFile, Tool, recognise
from ._selection import refuse_repeats, select
from ._spelling import cuts, has_words
from ._text import Source, first_lines, read_text
from ._whole_words import pattern
from ._workbook import TabChoice, read_tab

#: What a tool puts after the name of the sample, or of its folder.
_ENDING = re.compile(
    r"([._/]?(ReadsPerGene\.out|abundance|quant(\.genes)?|(genes|isoforms)\.results))?"
    r"(\.(tab|tsv|txt|csv|sf|xlsx))?(\.(gz|bz2|xz))?$"
)
_COPY = re.compile(r"(?<![a-z])(copy|kopie|copie|copia|bak|backup|orig|checkpoint)(?![a-z])|~$", re.IGNORECASE)
_REPORT = re.compile(r"(?<![a-z])(summary|\w*stats|report|metrics)(\.\w+)*$", re.IGNORECASE)
_DEPTH, _TOP_LINES = 3, 40


class Folder:
    """The tables of a folder, narrowed step by step to one for each sample or lane."""

    def __init__(self, path: Path, given: Sequence[Path], matcher: Matcher | None, options: Options) -> None:
        self.path, self.matcher, self.options = path, matcher, options
        self.left_out: dict[str, list[Path]] = defaultdict(list)
        found = sorted(file for depth in range(_DEPTH) for file in path.glob("*/" * depth + "*") if file.is_file())
        found = [file for file in found if not any(map(file.samefile, given))]
        hidden = {file: re.match(r"(.*?/)??(\.|__MACOSX|~\$)[^/]*", self._relative(file)) for file in found}
        self.visible = [file for file in found if not hidden[file]]
        self.left_out["hidden"] = sorted({path / at[0] for file, at in hidden.items() if at and path / at[0] != file})
        tables = (recognise(file, Source(str(file), self._top(file))) for file in self.visible)
        self.tables = [table for table in tables if table is not None] or self._workbooks()

    def _top(self, file: Path) -> list[str]:
        return first_lines(file, _TOP_LINES, self.options.encoding)

    def _workbooks(self) -> list[SampleFile]:
        with collected_warnings():  # they come again when the samples are read
            tables = [recognise(file, self.source(file)) for file in self.visible if file.suffix == ".xlsx"]
        return [table for table in tables if table is not None]

    def source(self, file: Path) -> Source:
        if file.suffix == ".xlsx":
            return read_tab(file, TabChoice("tab", None, of_numbers=True), self.options.decimal)
        return read_text(file, self.options.encoding)

    def _relative(self, file: Path) -> str:
        return file.relative_to(self.path).as_posix()

    def _name(self, file: Path) -> str:
        return _ENDING.sub("", self._relative(file)) or self.path.name

    def _is_listed(self, file: Path) -> bool:
        return self.matcher is not None and any(map(self.matcher.lists, (self._name(file), file.name)))

    def samples(self) -> tuple[list[SampleFile], pd.DataFrame, str | None]:
        """Give the files, the sheet's row for each, and ``quantity`` if it names a column."""
        files, column, affix = self._of_one_tool(self._without_summaries(), self.options.quantity)
        files = self._without_copies(files)
        used, from_sheet = self._matched(files, affix)
        self._account_for_the_rest(used)
        return used, from_sheet, column

    def _without_summaries(self) -> list[SampleFile]:
        """Leave out what is a summary by its rows; and by its name, unless that leaves nothing."""
        tables = [file for file in self.tables if not file.is_summary]
        if self.matcher is not None:  # a table of all samples may lie beside their files
            tables = [file for file in tables if sum(self.matcher.lists(file.header[i]) for i in file.values) < 2]
        if len(tables) < 2 and all(len(file.values) > 1 and file.tool.rank > HTSEQ.rank for file in tables):
            raise ValueError(
                f"{self.path} has no counts from HTSeq, STAR, salmon or another tool that writes a table of ids and "
                "numbers for each sample, and is no zarr store or 10x folder. If it holds a table of all samples, "
                "pass that file."
            )
        kept = [
            file
            for file in tables
            if file.tool.marks or not _REPORT.search(file.path.name) or self._is_listed(file.path)
        ]
        kept = kept if len(kept) > 1 and not self.options.quantity else tables
        paths = {file.path for file in kept}
        self.left_out["summaries"] = [file.path for file in self.tables if file.path not in paths]
        return kept

    def _of_one_tool(
        self, files: list[SampleFile], quantity: str | None
    ) -> tuple[list[SampleFile], str | None, str | None]:
        """Give one tool's files; and ``quantity`` as their column, or as a part of their names, if it names no tool."""
        column = affix = None
        if quantity is not None:
            if named := [file for file in files if file.tool.name.lower() == quantity.lower()]:
                return named, None, None
            with_column = [file for file in files if file.called(quantity)]
            with_words = [file for file in files if has_words(self._relative(file.path), quantity)]
            if any(len(file.values) > 1 for file in with_column) or (with_column and not with_words):
                files, column = with_column, quantity
            elif with_words:
                tools = {file.tool for file in with_words}
                files, affix = [file for file in files if file.tool in tools], quantity
            else:
                choices = (name for file in files for name in (file.tool.name, *map(file.title, file.values)))
                raise ValueError(unknown(option("quantity"), quantity, dict.fromkeys(choices)))
        by_tool: dict[Tool, list[SampleFile]] = defaultdict(list)
        for file in files:
            by_tool[file.tool].append(file)
        ranks = {tool: (not tool.marks and not self._could_be_samples(own), tool.rank) for tool, own in by_tool.items()}
        best, *rivals = sorted((tool for tool in ranks if ranks[tool] == min(ranks.values())), key=lambda t: t.name)
        if rivals:
            names = listing(tool.name for tool in (best, *rivals))
            raise ValueError(f"{self.path} has counts from {names}. Say which, as in {option('quantity', best.name)}.")
        self.left_out["tables of another kind"] = [file.path for file in files if file.tool is not best]
        return by_tool[best], column, affix

    def _could_be_samples(self, files: list[SampleFile]) -> bool:
        names = (self._relative(file.path) for file in files)
        return len(files) > 1 and (self.matcher is None or any(map(self.matcher.holds, names)))

    def _without_copies(self, files: list[SampleFile]) -> list[SampleFile]:
        """Leave out a file whose name holds another's, if it is called a copy or has the same text."""
        by_name = {self._name(file.path): file.path for file in reversed(files)}
        for file in (file.path for file in files):
            name = self._name(file)
            for prefix, middle, suffix in [("", name, ""), *cuts(name)]:
                if (original := by_name.get(middle, file)) == file or (middle != name and self._is_listed(file)):
                    continue
                if _COPY.search(f"{prefix} {suffix}") or self._have_same_text(file, original):
                    self.left_out["copies"].append(file)
                    break
        return [file for file in files if file.path not in self.left_out["copies"]]

    def _have_same_text(self, one: Path, other: Path) -> bool:
        return self._top(one) == self._top(other) and self.source(one).lines == self.source(other).lines

    def _matched(self, files: list[SampleFile], affix: str | None) -> tuple[list[SampleFile], pd.DataFrame]:
        """Match the sheet with the names that the files are saved under, or else with their paths."""
        names, paths = ([spell(file.path) for file in files] for spell in (self._name, self._relative))
        if self.matcher is None:
            if affix is not None:
                raise ValueError(f"{option('quantity')} chooses among these files only with a sample sheet. Pass one.")
            refuse_repeats(names, str(self.path))
            return files, pd.DataFrame(index=names)
        spellings = names, [name.rpartition("/")[2] for name in names], paths, [str(file.path) for file in files]
        spelled = next(filter(self.matcher.spells, spellings), paths)
        if (match := self.matcher.best({"columns": spelled}, affix)) is None:
            raise self.matcher.no_match({"columns": names})
        left_over = [name for name, row in zip(spelled, match.rows, strict=True) if row < 0]
        from_sheet = select(match, self.matcher.sheet, left_over, self.options.strict)
        used = [file for file, row in zip(files, match.rows, strict=True) if row >= 0]
        self._refuse_unreadable(files, used, match.column)
        return used, from_sheet

    def _refuse_unreadable(self, files: list[SampleFile], used: list[SampleFile], column: str) -> None:
        """Stop at a file that is named as a listed sample's would be, but holds something else, as after a crash."""
        assert self.matcher is not None
        lookup, readable = self.matcher.lookups[column], {*(file.path for file in files), *self.left_out["copies"]}

        def patterns(file: Path) -> set[str]:
            places = lookup.held_by(f" {_ENDING.sub(lambda end: ' ' + end[0], self._relative(file), count=1)}")
            return {pattern(prefix, suffix) for _, prefix, suffix in places}

        usual = set().union(*(patterns(file.path) for file in used))
        for file in self.visible:
            if file not in readable and not usual.isdisjoint(patterns(file)):
                raise ValueError(
                    f"{file} is empty, or not laid out as {used[0].path.name} is. Make it again, or remove that sample "
                    "from the sheet."
                )

    def _account_for_the_rest(self, used: list[SampleFile]) -> None:
        """Name whatever could have been taken for a sample. Logs and alignments could not."""
        tables, suffixes = {file.path for file in self.tables}, {file.path.suffix for file in used}
        self.left_out["no tables of ids and numbers"] = [
            file for file in self.visible if file not in tables and file.suffix in suffixes
        ]
        for what, paths in self.left_out.items():
            if paths:
                warn(f"Passed over {listing(map(self._relative, paths), NAMED)} in {self.path}: these are {what}.")
