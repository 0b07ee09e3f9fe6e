"""The properties that all of a job's Kafka clients share. They may hold secrets, so no value is shown."""

import os
import re
from pathlib import Path

import javaproperties

from beam_sketches.model.notices import warn

#: With other values for these, the job would miss records or count some that it must not.
_DECIDED_BY_THE_JOB = (
    "auto.offset.reset",
    "enable.auto.commit",
    "group.id",
    "isolation.level",
    "key.deserializer",
    "key.serializer",
    "transactional.id",
    "value.deserializer",
    "value.serializer",
)
#: Kafka's reference to a value that is kept elsewhere: ${provider:path:key} or ${provider:key}.
_REFERENCE = re.compile(r"\$\{(?P<provider>[^}:]*):(?:(?P<path>[^}:]*):)?(?P<key>[^}]*)\}")
_PROVIDER_PACKAGE = "org.apache.kafka.common.config.provider."


class Properties(dict[str, str]):
    """The properties of Kafka's Java client. They print as their names alone, as in Beam's display data."""

    def __repr__(self) -> str:
        return f"Properties({', '.join(self)})"


def read_properties(path: str) -> Properties:
    """The properties in a client's file, without those that the job decides itself."""
    properties = _parsed(path)
    if not any("." in name for name in properties):
        raise ValueError(f"{path} has none of Kafka's properties, such as security.protocol=SASL_SSL")
    ignored = [name for name in _DECIDED_BY_THE_JOB if name in properties]
    if ignored:
        warn(f"{path}: the job decides these itself, and ignores them: {', '.join(ignored)}")
    return Properties({name: value for name, value in properties.items() if name not in ignored})


def _parsed(path: str) -> dict[str, str]:
    """A file of Java's properties. Kafka drops the spaces around a value."""
    data = Path(path).read_bytes()
    if b"\0" in data:
        raise ValueError(f"{path} is not text in UTF-8 or Latin-1, as a file of properties must be")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    try:
        properties = javaproperties.loads(text)
    except javaproperties.InvalidUEscapeError:
        raise ValueError(f"{path} has a \\u without four hex digits; write a backslash as \\\\") from None
    return {name: value.strip() for name, value in properties.items()}


def resolved(properties: Properties) -> Properties:
    """The properties with each reference to one of `config.providers` replaced, as Kafka's clients do it."""
    providers = [name.strip() for name in properties.get("config.providers", "").split(",")]

    def value_of(reference: re.Match[str]) -> str:
        provider = reference["provider"]
        if provider not in providers:
            return reference[0]
        provider_class = properties.get(f"config.providers.{provider}.class", "")
        try:
            return _provided(provider_class, reference["path"] or "", reference["key"])
        except KeyError:
            raise LookupError(f"Kafka's properties refer to {reference[0]}, which is not set") from None

    return Properties({name: _REFERENCE.sub(value_of, value) for name, value in properties.items()})


def _provided(provider_class: str, path: str, key: str) -> str:
    """The value that one of Kafka's own providers has for a key."""
    name = provider_class.removeprefix(_PROVIDER_PACKAGE)
    if name == "FileConfigProvider":
        return _parsed(path)[key]
    if name == "DirectoryConfigProvider":
        return Path(path, key).read_text("utf-8").strip()
    if name == "EnvVarConfigProvider":
        return os.environ[key]
    raise ValueError(
        f"Python cannot run the provider {provider_class!r}; use Kafka's FileConfigProvider, "
        "DirectoryConfigProvider or EnvVarConfigProvider"
    )
