"""Kubernetes Secret manifests: each key becomes SECRET/KEY."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from typing import Any

from sidecar.errors import InvalidInput
from sidecar.formats import found, trees
from sidecar.formats.found import Found, Secret, quoted


def is_manifest(documents: list[Any]) -> bool:
    return any(_is_object(each) for each in documents)


def read(documents: list[Any]) -> Found:
    manifests, notes = [], []
    for each in _objects(documents):
        if each.get("kind") == "Secret":
            trees.refuse_sops(each)
            manifests.append(each)
        else:
            kind, name = str(each.get("kind", "document"))[:60], _about(each, "name")
            notes.append(f"the {kind} {quoted(name)} is left out: it is not a Secret")
    if notes and not manifests:
        raise InvalidInput(
            "it is a Kubernetes manifest with no Secret", "--format yaml takes it as plain keys"
        )
    namespaced = len({_about(each, "namespace") for each in manifests}) > 1
    secrets = (secret for each in manifests for secret in _keys(each, notes, namespaced=namespaced))
    return Found("kubernetes", found.bounded(secrets), notes)


def _is_object(tree: Any) -> bool:
    return (
        isinstance(tree, dict)
        and isinstance(tree.get("apiVersion"), str)
        and isinstance(tree.get("kind"), str)
        and any(isinstance(tree.get(key), dict | list) for key in ("metadata", "items", "data", "stringData"))
    )


def _objects(documents: list[Any]) -> Iterator[dict[str, Any]]:
    for tree in documents:
        if not isinstance(tree, dict):
            raise InvalidInput("one of its documents is not a Kubernetes object", "remove that document")
        if tree.get("kind") in ("List", "SecretList") and isinstance(tree.get("items"), list):
            # The API server leaves `kind` out of the items of a typed list.
            implied = {"kind": "Secret"} if tree["kind"] == "SecretList" else {}
            yield from _objects(
                [implied | each if isinstance(each, dict) else each for each in tree["items"]]
            )
        else:
            yield tree


def _about(manifest: dict[str, Any], key: str) -> str:
    metadata = manifest.get("metadata")
    text = metadata.get(key) if isinstance(metadata, dict) else None
    return text if isinstance(text, str) and text else "default" if key == "namespace" else ""


def _keys(manifest: dict[str, Any], notes: list[str], *, namespaced: bool) -> Iterator[Secret]:
    if not (directory := _about(manifest, "name")):
        raise InvalidInput("a Secret has no metadata.name", "give it one")
    if namespaced:
        directory = f"{_about(manifest, 'namespace')}/{directory}"
    encoded, plain = _table(manifest, "data", directory), _table(manifest, "stringData", directory)
    for key, text in encoded.items():
        name = f"{directory}/{key}"
        if key in plain:
            notes.append(
                f"{quoted(name)} is in both data and stringData; as in Kubernetes, stringData counts"
            )
            continue
        try:
            # YAML's word for nothing happens to be valid base64.
            digits = b"" if text in (b"null", b"~") else b"".join(text.split())
            yield Secret(name, base64.b64decode(digits, validate=True))
        except ValueError:
            raise InvalidInput(
                f"the value of {quoted(name)} is not base64", "plain text belongs under stringData"
            ) from None
    for key, text in plain.items():
        yield Secret(f"{directory}/{key}", text)


def _table(manifest: dict[str, Any], section: str, directory: str) -> dict[str, bytes]:
    table = manifest.get(section) or {}
    if table in ("null", "~"):
        return {}
    if not isinstance(table, dict) or any(isinstance(value, dict | list) for value in table.values()):
        raise InvalidInput(f"the {section} of the Secret {quoted(directory)} is not a table of texts")
    return {key: trees.leaf_bytes(key, "" if value is None else value) for key, value in table.items()}
