"""A second listener of the tests' broker, which demands SASL over SSL and a client's certificate."""

import subprocess

from tests.certificates import Identity
from tests.portable.servers import KAFKA_PORT

ADDRESS = f"127.0.0.1:{KAFKA_PORT + 1}"
PASSWORD, STORE_PASSWORD = "hunter2-of-sasl", "hunter2-of-the-stores"
#: For the tool that formats the broker's storage.
SCRAM_USER = f"SCRAM-SHA-512=[name=job,password={PASSWORD}]"
PLAIN_LOGIN = "org.apache.kafka.common.security.plain.PlainLoginModule required"
SCRAM_LOGIN = "org.apache.kafka.common.security.scram.ScramLoginModule required"


def prepare(directory):
    """Write the certificates, and a client's file `client.properties`. Returns the broker's settings."""
    authority = Identity("authority")
    broker = Identity("broker", authority)
    (directory / "authority.pem").write_text(authority.certificate_pem())
    (directory / "broker.pem").write_text(broker.key_pem() + broker.certificate_pem())
    (directory / "keystore.p12").write_bytes(Identity("job", authority).keystore(STORE_PASSWORD))
    keytool = ["keytool", "-importcert", "-noprompt", "-file", "authority.pem", "-storepass", STORE_PASSWORD]
    subprocess.run([*keytool, "-keystore", "truststore.p12"], cwd=directory, check=True, capture_output=True)
    (directory / "secrets.properties").write_text(f"stores={STORE_PASSWORD}\n")
    (directory / "client.properties").write_text(
        f"""
        bootstrap.servers={ADDRESS}
        security.protocol=SASL_SSL
        sasl.mechanism=SCRAM-SHA-512
        sasl.jaas.config={SCRAM_LOGIN} \\
            username="job" password="{PASSWORD}";
        ssl.truststore.location={directory}/truststore.p12
        ssl.truststore.password={STORE_PASSWORD}
        ssl.keystore.location={directory}/keystore.p12
        ssl.keystore.type=PKCS12
        ssl.keystore.password=${{file:{directory}/secrets.properties:stores}}
        config.providers=file
        config.providers.file.class=org.apache.kafka.common.config.provider.FileConfigProvider
        """
    )
    return {
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f'{PLAIN_LOGIN} user_job="{PASSWORD}";',
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{SCRAM_LOGIN};",
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": directory / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": directory / "authority.pem",
    }
