"""The Java client's properties for SASL and SSL, as the keywords of kafka-python's clients."""

import os
import re
import secrets
import ssl
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from beam_sketches.formats.temporary import private_folder
from beam_sketches.transforms.kafka.settings import Properties, resolved

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
#: Matches an option of a login module, such as username="ann". Its value may be in either quotes, or in none.
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;]+))""")
_JAAS_ESCAPE = re.compile(r"\\(.)")
_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_PEM_MARK = b"-----BEGIN "
#: Matches a block of PEM: its first line, its base64 and its last line.
_PEM_BLOCK = re.compile(r"(-----BEGIN [A-Z0-9 ]+-----)([^-]*)(-----END [A-Z0-9 ]+-----)")
_PEM_WIDTH = 64


def client_keywords(properties: Properties) -> dict[str, Any]:
    """The keywords by which a client connects. This reads the files that the properties name."""
    properties = resolved(properties)
    protocol = properties.get("security.protocol", "PLAINTEXT").upper()
    if protocol not in _PROTOCOLS:
        raise ValueError(f"Kafka's security.protocol must be one of {', '.join(_PROTOCOLS)}")
    keywords: dict[str, Any] = {"security_protocol": protocol}
    if protocol.startswith("SASL"):
        keywords |= _sasl_keywords(properties)
    if protocol.endswith("SSL"):
        keywords["ssl_context"] = _ssl_context(properties)
    return keywords


def check_early(properties: Properties) -> None:
    """Raise now for what would fail on the workers. Only they need have the files and variables."""
    with suppress(FileNotFoundError, LookupError):
        client_keywords(properties)


def _sasl_keywords(properties: Properties) -> dict[str, Any]:
    if "sasl.jaas.config" not in properties:
        raise ValueError(
            "with SASL, Kafka's properties need sasl.jaas.config; they must have the names of the Java "
            "client, and not those of librdkafka, such as sasl.username"
        )
    mechanism = properties.get("sasl.mechanism", "GSSAPI")
    if mechanism not in _MECHANISMS:
        raise ValueError(
            f"the job's Python clients cannot log in by {mechanism}; "
            f"set sasl.mechanism to one of {', '.join(_MECHANISMS)}"
        )
    options = {}
    for name, *spellings in _JAAS_OPTION.findall(properties["sasl.jaas.config"]):
        options[name] = _JAAS_ESCAPE.sub(r"\1", "".join(spellings))
    if "username" not in options or "password" not in options:
        raise ValueError("Kafka's sasl.jaas.config must have a username and a password")
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": options["username"],
        "sasl_plain_password": options["password"],
    }


def _ssl_context(properties: Properties) -> ssl.SSLContext:
    """It trusts the truststore, or else the system's authorities, and shows the keystore's certificate."""
    try:
        context = ssl.create_default_context(cadata=_trusted_certificates(properties))
    except ssl.SSLError:
        raise ValueError("Kafka's truststore holds no certificate that can be read") from None
    # Java accepts certificates that lack some extensions, which Python refuses from 3.13 on.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if properties.get("ssl.endpoint.identification.algorithm") == "":
        context.check_hostname = False
    _load_own_certificate(context, properties)
    return context


def _trusted_certificates(properties: Properties) -> str | None:
    """The truststore as PEM, or None if there is none."""
    if "ssl.truststore.certificates" in properties:
        return _with_line_breaks(properties["ssl.truststore.certificates"])
    if "ssl.truststore.location" not in properties:
        return None
    store = _read_store(properties, "truststore")
    if _PEM_MARK not in store:
        store = _certificates_of(_opened(store, properties, "truststore"))
    return store.decode("ascii", errors="ignore")


def _load_own_certificate(context: ssl.SSLContext, properties: Properties) -> None:
    """Load the client's key and its certificates, if the properties have any."""
    password = properties.get("ssl.key.password", "")
    if "ssl.keystore.key" in properties:
        text = properties["ssl.keystore.key"] + properties.get("ssl.keystore.certificate.chain", "")
        store = _with_line_breaks(text).encode()
    elif "ssl.keystore.location" in properties:
        store = _read_store(properties, "keystore")
    else:
        return
    if _PEM_MARK not in store:
        contents = _opened(store, properties, "keystore")
        password = secrets.token_hex()
        store = _encrypted_key_of(contents, password) + _certificates_of(contents)
    with private_folder() as folder:  # Python takes a key only from a file.
        path = os.path.join(folder, "client.pem")
        Path(path).write_bytes(store)
        try:
            context.load_cert_chain(path, password=password)
        except ssl.SSLError:
            raise ValueError("Kafka's keystore cannot be read; check it and ssl.key.password") from None


def _with_line_breaks(pem: str) -> str:
    """PEM from a property, whose lines Java has joined."""
    lines = []
    for begin, base64, end in _PEM_BLOCK.findall(pem):
        lines += [begin, *textwrap.wrap("".join(base64.split()), _PEM_WIDTH), end]
    return "\n".join(lines) + "\n"


def _read_store(properties: Properties, store_name: str) -> bytes:
    """The bytes of the "truststore" or the "keystore"."""
    path = properties[f"ssl.{store_name}.location"]
    store = Path(path).read_bytes()
    if store.startswith(_JKS_MAGIC):
        raise ValueError(
            f"Python cannot read the JKS file {path}; convert it with keytool -importkeystore "
            f"-srckeystore {path} -destkeystore {store_name}.p12 -deststoretype PKCS12"
        )
    return store


def _opened(store: bytes, properties: Properties, store_name: str) -> pkcs12.PKCS12KeyAndCertificates:
    password = properties.get(f"ssl.{store_name}.password", "")
    try:
        return pkcs12.load_pkcs12(store, password.encode() or None)
    except ValueError:
        raise ValueError(
            f"Kafka's {store_name} is neither PEM nor PKCS12, or ssl.{store_name}.password is wrong"
        ) from None


def _certificates_of(contents: pkcs12.PKCS12KeyAndCertificates) -> bytes:
    """As PEM, with the key's own certificate first."""
    entries = [entry for entry in (contents.cert, *contents.additional_certs) if entry is not None]
    return b"".join(entry.certificate.public_bytes(serialization.Encoding.PEM) for entry in entries)


def _encrypted_key_of(contents: pkcs12.PKCS12KeyAndCertificates, password: str) -> bytes:
    if contents.key is None:
        raise ValueError("Kafka's keystore holds no key")
    encryption = serialization.BestAvailableEncryption(password.encode())
    return contents.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
    )
