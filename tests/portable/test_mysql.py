"""Our answers from the feed of Debezium's real connector are MySQL's own: `make test-connectors`."""

import subprocess

import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.portable.capture import Captured
from tests.portable.cluster import until
from tests.portable.live_table import FIXTURES, check_stage, random_changes, run_stages
from tests.portable.servers import free_port, serving

pytestmark = pytest.mark.portable

ORDERS = "CREATE TABLE orders (id int PRIMARY KEY, customer varchar(20) NOT NULL, amount int NOT NULL);"


class MySql(Captured):
    def __init__(self, port, directory):
        super().__init__(directory)
        self._port = port
        self._client = ["mysql", "--no-defaults", "-BN", "-h127.0.0.1", f"-P{port}", "-uroot"]
        until(lambda: subprocess.run([*self._client, "-e", "SELECT 1"], capture_output=True).stdout, 60)
        self.run("CREATE DATABASE log; CREATE TABLE log.marks (mark varchar(20) PRIMARY KEY);", "mysql")
        self.run(f"CREATE DATABASE shop; USE shop; {ORDERS}", "mysql")

    def run(self, script, database="shop"):
        command = [*self._client, database]
        return subprocess.run(command, input=script, text=True, check=True, stdout=subprocess.PIPE).stdout

    def settings(self, feed):
        return {
            "connector.class": "io.debezium.connector.mysql.MySqlConnector",
            "database.hostname": "127.0.0.1",
            "database.port": self._port,
            "database.user": "root",
            "database.server.id": 2,
            "database.include.list": "shop,log",
            "schema.history.internal": "io.debezium.storage.file.history.FileSchemaHistory",
            "schema.history.internal.file.filename": feed.with_suffix(".history"),
            "value.converter.schemas.enable": not FIXTURES,
        }

    def write_mark(self, mark):
        self.run(f"INSERT INTO marks VALUES ('{mark}')", "log")

    def change(self, seed):
        statements = []
        for kind, key, fields, rows in random_changes(seed):
            some = f"ORDER BY crc32(id + {key}) LIMIT {rows};"
            if kind == "insert":
                statements.append(
                    f"INSERT INTO orders VALUES ({key}, '{fields['customer']}', {fields['amount']});"
                )
            elif kind == "delete":
                statements.append(f"DELETE FROM orders {some}")
            else:
                statements.append(f"UPDATE orders SET {kind} = '{fields[kind]}' {some}")
        statements.append("UPDATE orders SET id = -id WHERE id > 0 ORDER BY id DESC LIMIT 2;")
        transactions = [" ".join(statements[at : at + 3]) for at in range(0, len(statements), 3)]
        self.run("".join(f"BEGIN; {transaction} COMMIT;\n" for transaction in transactions))

    def sums(self):
        lines = self.run("SELECT customer, sum(amount) FROM orders GROUP BY 1").splitlines()
        return {customer: int(total) for customer, total in map(str.split, lines)}


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    directory, port = tmp_path_factory.mktemp("mysql"), free_port()
    server = ["mysqld", "--no-defaults", "--user=root", f"--datadir={directory}/data"]
    subprocess.run([*server, "--initialize-insecure"], check=True, capture_output=True)
    server += [f"--port={port}", "--bind-address=127.0.0.1", f"--socket={directory}/socket", "--mysqlx=OFF"]
    server += ["--sync-binlog=0", "--innodb-flush-log-at-trx-commit=0", "--default-time-zone=+00:00"]
    with serving(server, port, directory / "server.log"):
        database, feed = MySql(port, directory), directory / "mysql.jsonl"
        stages = run_stages(database, feed)
        endings = {
            "truncation": "TRUNCATE orders;",
            "dropped table": f"DROP TABLE orders; {ORDERS}",
            "renamed table": f"RENAME TABLE orders TO archive; {ORDERS}",
            "dropped database": f"DROP DATABASE shop; CREATE DATABASE shop; USE shop; {ORDERS}",
        }
        with database.capturing(feed):
            for seed, (name, statements) in enumerate(endings.items(), 7):
                database.run(statements)
                database.change(seed)
                stages.record(name)
    stages.keep()
    return stages


def test_each_stage_gives_the_databases_answers(stages, cli):  # noqa: F811
    lines = stages.feed.read_text().splitlines()
    runs = {name: check_stage(cli, lines, stage) for name, stage in stages.items()}
    assert "sent twice" in runs["restart"].err
