"""Package metadata. Beam stages a package on its workers through this file (--setup_file)."""

import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
(VERSION,) = re.findall(
    r'^RELEASE = "(.+)"$', (HERE / "beam_sketches/model/release.py").read_text("utf-8"), re.M
)

setup(
    name="beam-sketches",
    version=VERSION,
    description="Streaming statistics that can forget, for Apache Beam and plain Python",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["beam_sketches", "beam_sketches.*"]),
    package_data={"": ["py.typed", "*.css", "*.yaml", "**/*.yaml"]},
    install_requires=[
        "apache-beam>=2.65,<3",
        "cloudpickle>=2.2.1",
        "cryptography>=39",
        "fastavro[codecs]>=1.9",
        "javaproperties>=0.8",
        "kafka-python[lz4,snappy,zstd]>=3",
        "mmh3>=5",
        "msgspec>=0.18.6",
        "numba>=0.60",
        "numpy>=1.26",
        "pyarrow>=16",
        "python-dateutil>=2.8",
        "threadpoolctl>=3.1",
        "tqdm>=4.66",
        "typing-extensions>=4.1",
        "tzdata",  # for systems that have no database of time zones
    ],
    extras_require={
        "test": [
            "build",
            "datasketches",
            "duckdb",
            "hypothesis",
            "pandas",
            "polars",
            "pytest",
            "pytest-cov",
            "pytest-xdist",
            "scipy",
            # Beam YAML imports these three.
            "docstring-parser",
            "jinja2",
            "jsonschema",
        ],
        "sql": ["duckdb>=1.1"],
        "lint": ["import-linter", "mypy", "ruff", "types-python-dateutil", "types-tqdm"],
        "docs": ["mkdocs>=1.6,<2", "pygments", "pymdown-extensions"],
        "bench": ["datasketches", "matplotlib"],
    },
    entry_points={"console_scripts": ["beam-sketches = beam_sketches.cli.main:run"]},
)
