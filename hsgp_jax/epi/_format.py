"""What the saved fits of `estimate_rt` and `nowcast` have in common."""

from ..saving._archive import Document
from ..saving._priors import read_family, write_family
from ..saving._records import Record
from ..tables._table import KINDS
from ._calendar import Calendar
from ._limits import MOST_DAYS, within_limit
from ._uncertain import Delay, Parametric, width

TABLE = Record(Calendar, library="kind", date_column="date", has_dates="dated", by="by")


def read_table(document: Document) -> Calendar:
    if document["library"] not in KINDS:
        raise ValueError(f"{document['library']!r} is no kind of table")
    return TABLE.read(document)


def write_delay(delay: Delay | None) -> Document:
    if not isinstance(delay, Parametric):
        return delay
    names = {"name": delay.prefix, "arguments": delay.arguments}
    return {"family": write_family(delay.family), "max_delay": delay.max_delay} | names


def read_delay(node: Document) -> Delay | None:
    if node is None:
        return None
    delay = node
    if isinstance(node, dict):
        family = read_family(node["family"])
        delay = Parametric(family, node["max_delay"], node["name"], node["arguments"])
    within_limit(width(delay) - 1, "a delay", 0, MOST_DAYS)
    return delay
