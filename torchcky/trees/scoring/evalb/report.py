"""EVALB's report, column for column. The misspellings are its own."""

from collections.abc import Iterable, Iterator

from torchcky.trees.scoring.brackets import Score, Totals, percent

_RULE = "=" * 76
_STATUS_CODES = {"ok": 0, "error": 1, "skip": 2}
_COUNTS = {
    "Number of sentence": "sentences",
    "Number of Error sentence": "errors",
    "Number of Skip  sentence": "skipped",
    "Number of Valid sentence": "valid",
}
_RATES = {
    "Bracketing Recall": "recall",
    "Bracketing Precision": "precision",
    "Bracketing FMeasure": "f1",
    "Complete match": "complete_match",
    "Average crossing": "average_crossing",
    "No crossing": "no_crossing",
    "2 or less crossing": "two_or_fewer_crossing",
    "Tagging accuracy": "tagging_accuracy",
}


def _valid(totals: Totals) -> Totals:
    return Totals([score for score in totals.scores if score.status == "ok"])


def figures(totals: Totals) -> dict[str, float]:
    """EVALB leaves errors and skipped sentences out of every rate."""
    statuses = [score.status for score in totals.scores]
    result = {
        "sentences": len(statuses),
        "errors": statuses.count("error"),
        "skipped": statuses.count("skip"),
        "valid": statuses.count("ok"),
        **_valid(totals).figures(),
    }
    if result["matched"]:  # In EVALB's order of operations, so that the last digit rounds alike.
        precision, recall = result["precision"], result["recall"]
        result["f1"] = 2 * precision * recall / (precision + recall)
    return result


def report_lines(scores: Iterable[Score], cutoff_length: int) -> Iterator[str]:
    """Each sentence's row as it is scored, and then the summary."""
    yield "  Sent.                        Matched  Bracket   Cross        Correct Tag"
    yield " ID  Len.  Stat. Recal  Prec.  Bracket gold test Bracket Words  Tags Accracy"
    yield _RULE
    totals = Totals()
    for number, score in enumerate(scores, 1):
        totals.scores.append(score)
        yield _sentence_row(number, score)
    yield _RULE
    yield _totals_row(_valid(totals))
    yield "=== Summary ==="
    yield from _summary("All", totals)
    yield from _summary(f"len<={cutoff_length}", totals.up_to(cutoff_length))


def _sentence_row(number: int, score: Score) -> str:
    status, length, matched, gold, predicted, crossing, words, correct_tags = score
    return (
        f"{number:4}  {length:3}    {_STATUS_CODES[status]}  "
        f"{percent(matched, gold):6.2f} {percent(matched, predicted):6.2f}   "
        f"{matched:3}    {gold:3}  {predicted:3}    {crossing:3}   "
        f"{words:4}  {correct_tags:4}   {percent(correct_tags, words):6.2f}"
    )


def _totals_row(totals: Totals) -> str:
    matched, gold, predicted, crossing, words, correct_tags = map(totals.sum, Score._fields[2:])
    brackets = (
        f"{percent(matched, gold):22.2f} {percent(matched, predicted):6.2f} "
        f"{matched:6} {gold:5} {predicted:5}  {crossing:5}"
    )
    tags = f"  {words:5} {correct_tags:5}   {percent(correct_tags, words):6.2f}"
    return brackets + tags if gold and predicted else tags


def _summary(title: str, totals: Totals) -> Iterator[str]:
    values = figures(totals)
    yield ""
    yield f"-- {title} --"
    for name, key in _COUNTS.items():
        yield f"{name:26}= {values[key]:6}"
    for name, key in _RATES.items():
        undefined = key == "f1" and not values["matched"]
        yield f"{name:26}= " + ("  -nan" if undefined else f"{values[key]:6.2f}")
