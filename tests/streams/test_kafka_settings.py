"""The file of --kafka-config: what Python's clients make of it, and that its secrets stay secret."""

import ssl
from contextlib import suppress

import apache_beam as beam
import pytest
from apache_beam.transforms.display import DisplayData

from beam_sketches.transforms.kafka import Properties, ReadTopic, connector, read_properties
from beam_sketches.transforms.kafka.security import check_early, client_keywords
from pipelines import streaming_job
from tests.certificates import Identity

JOB = ["--topic=events", "--results=results", "--dead-letters=faults", "--runner=FlinkRunner"]
SASL = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
PROVIDERS = "org.apache.kafka.common.config.provider."
AUTHORITY = Identity("authority")
CLIENT = Identity("client", AUTHORITY)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data):
    with open(name, "wb") as file:
        file.write(data.encode() if isinstance(data, str) else data)
    return name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1"])
def test_the_file_is_read_as_kafka_reads_it(encoding):
    text = (
        "security.protocol = sasl_plaintext \r\n# a comment\r\nsasl.mechanism: SCRAM-SHA-256\r\n"
        'sasl.jaas.config=Login required \\\r\n  username=\'zoë\' \\\r\n  password="a=\\\\"b; c";\r\n'
    )
    keywords = client_keywords(read_properties(write("client", text.encode(encoding))))
    assert keywords == {
        "security_protocol": "SASL_PLAINTEXT",
        "sasl_mechanism": "SCRAM-SHA-256",
        "sasl_plain_username": "zoë",
        "sasl_plain_password": 'a="b; c',
    }


def test_the_job_decides_what_is_read_and_takes_its_servers_from_the_file():
    write("client", "bootstrap.servers=kafka:9093\ngroup.id=other\nisolation.level=read_uncommitted\n")
    with pytest.warns(RuntimeWarning, match="ignores them: group.id, isolation.level"):
        args, _ = streaming_job.parse_arguments([*JOB, "--kafka-config=client"])
    assert (args.bootstrap_servers, args.kafka_config) == ("kafka:9093", {"bootstrap.servers": "kafka:9093"})


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "No such file"),
        ("", "none of Kafka's properties"),
        ("a.b=c".encode("utf-16"), "not text"),
        ("a.b=C:\\users", "write a backslash"),
    ],
)
def test_a_file_that_is_not_one_of_properties_is_refused(capsys, data, cause):
    if data is not None:
        write("client", data)
    with pytest.raises(SystemExit):
        streaming_job.parse_arguments([*JOB, "--bootstrap-servers=kafka:9093", "--kafka-config=client"])
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("provider", "reference"),
    [("File", "${p:secrets:word}"), ("Directory", "${p:.:word}"), ("EnvVar", "${p:WORD}")],
)
def test_a_secret_may_be_kept_on_the_workers(monkeypatch, provider, reference):
    properties = Properties(
        SASL | {"sasl.jaas.config": f'L required username="${{a}}" password="{reference}";'}
    )
    properties |= {
        "config.providers": "p",
        "config.providers.p.class": f"{PROVIDERS}{provider}ConfigProvider",
    }
    check_early(properties)
    with pytest.raises((FileNotFoundError, LookupError)):
        client_keywords(properties)
    write("secrets", "word=hunter2")
    write("word", "hunter2\n")
    monkeypatch.setenv("WORD", "hunter2")
    keywords = client_keywords(properties)
    assert (keywords["sasl_plain_username"], keywords["sasl_plain_password"]) == ("${a}", "hunter2")


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        ({"security.protocol": "TLS"}, "must be one of"),
        (SASL | {"sasl.username": "ann", "sasl.password": "hunter2"}, "librdkafka"),
        (SASL | {"sasl.jaas.config": 'L required password="hunter2";'}, "a username and a password"),
        (
            SASL | {"sasl.jaas.config": "L required;", "sasl.mechanism": "OAUTHBEARER"},
            "cannot log in by OAUTH",
        ),
        ({"ssl.truststore.location": "old.jks"}, "keytool -importkeystore -srckeystore old.jks"),
        ({"ssl.truststore.certificates": "hunter2"}, "no certificate"),
        ({"ssl.keystore.location": "key.p12", "ssl.keystore.password": "hunter2"}, "password is wrong"),
        ({"ssl.keystore.location": "key.pem", "ssl.key.password": "hunter2"}, "ssl.key.password"),
        ({"config.providers": "p", "config.providers.p.class": "Vault", "a": "${p:b}"}, "provider 'Vault'"),
    ],
)
def test_what_would_fail_on_the_workers_is_refused_at_once(properties, cause):
    write("old.jks", b"\xfe\xed\xfe\xed")
    write("key.p12", CLIENT.keystore("right"))
    write("key.pem", CLIENT.key_pem("right") + CLIENT.certificate_pem())
    with pytest.raises(ValueError, match=cause) as refusal:
        _ = beam.Pipeline() | ReadTopic(
            "kafka", "t", None, Properties({"security.protocol": "SSL"} | properties)
        )
    assert "hunter2" not in str(refusal.value)


def shake_hands(properties, host="127.0.0.1"):
    """The name that a server which demands a certificate learns of the client."""
    server_identity = Identity("server", AUTHORITY)
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cadata=AUTHORITY.certificate_pem())
    serving.load_cert_chain(write("server", server_identity.key_pem() + server_identity.certificate_pem()))
    serving.verify_mode = ssl.CERT_REQUIRED
    serving.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context = client_keywords(Properties({"security.protocol": "SSL"} | properties))["ssl_context"]
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = context.wrap_bio(down, up, server_hostname=host)
    server = serving.wrap_bio(up, down, server_side=True)
    for side in [client, server] * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return server.getpeercert()["subject"][0][0][1]


def test_certificates_come_from_pem_pkcs12_or_the_properties_themselves():
    in_pem = {
        "ssl.truststore.location": write("trust.pem", AUTHORITY.certificate_pem()),
        "ssl.keystore.location": write("key.pem", CLIENT.key_pem("one") + CLIENT.certificate_pem()),
        "ssl.key.password": "one",
    }
    in_pkcs12 = {
        "ssl.truststore.location": write("trust.p12", AUTHORITY.keystore("two")),
        "ssl.truststore.password": "two",
        "ssl.keystore.location": write("key.p12", CLIENT.keystore("three")),
        "ssl.keystore.password": "three",
    }
    inline = {
        "ssl.truststore.certificates": AUTHORITY.certificate_pem().replace("\n", " "),
        "ssl.keystore.key": CLIENT.key_pem().replace("\n", ""),
        "ssl.keystore.certificate.chain": CLIENT.certificate_pem().replace("\n", ""),
    }
    assert [shake_hands(properties) for properties in (in_pem, in_pkcs12, inline)] == ["client"] * 3
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(inline | {"ssl.truststore.certificates": Identity("stranger").certificate_pem()})
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(inline, "127.0.0.2")
    assert shake_hands(inline | {"ssl.endpoint.identification.algorithm": ""}, "127.0.0.2") == "client"


def test_no_value_is_displayed():
    write("client", "bootstrap.servers=kafka:9093\nsasl.jaas.config=hunter2\n")
    args, _ = streaming_job.parse_arguments([*JOB, "--kafka-config=client"])
    shown = [streaming_job.read("events", args), streaming_job.write("results", args)]
    assert "sasl.jaas.config" in str(shown[0].display_data()["args"].value)
    assert not any("hunter2" in str(DisplayData.create_from(transform).items) for transform in shown)
    with pytest.raises(TypeError, match="Properties"):
        _ = beam.Pipeline() | ReadTopic("kafka", "events", None, {"sasl.jaas.config": "hunter2"})


def test_the_sinks_limit_is_that_of_the_producer():
    assert 1_000_000 < connector.largest_value(Properties()) < 2**20
    assert 9000 < connector.largest_value(Properties({"max.request.size": "10000"})) < 10_000
