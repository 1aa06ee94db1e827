"""Reading as `hushfs import` does, but within the test's own process."""

from sidecar.config.model import Factors
from sidecar.formats import aidbx, detection, plain, readers
from sidecar.formats.stores import detect_store
from sidecar.vault.credentials import Credentials
from tests.formats.builders import THEIRS


def answering(answer=THEIRS, **factors):
    """`answer` is one text for every question, or {question: text}."""
    return Credentials(Factors(**factors), answer.get if isinstance(answer, dict) else lambda _: answer)


def read(path, credentials=None, columns=aidbx.DEFAULT_COLUMNS, named_format=None):
    origin = detection.of_path(str(path), named_format)
    return readers.of_foreign(origin, credentials or answering(), columns, lambda done, total: None)


def values(result):
    table = {secret.name: secret.value for secret in result.secrets}
    assert len(table) == len(result.secrets)
    return table


def parsed(text, name="", named_format=None):
    return plain.read(text.encode() if isinstance(text, str) else text, name, named_format)


def opened(data, credentials=None):
    store = detect_store(data)
    return store.open(data, store.derive_key(data, credentials or answering()))


def served(contents):
    return {item.path: contents.read(item.path) for item in contents.items}
