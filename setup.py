"""Package metadata. Beam stages a package on its workers through this file (--setup_file)."""

from pathlib import Path

from setuptools import find_packages, setup

setup(
    name="beam-sketches",
    version="0.1.0",
    description="Streaming statistics that can forget, for Apache Beam and plain Python",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["beam_sketches", "beam_sketches.*"]),
    package_data={"beam_sketches": ["py.typed"]},
    install_requires=[
        "apache-beam>=2.76",
        "fastavro>=1.9",
        "mmh3>=5",
        "numba>=0.61",
        "numpy>=1.26",
        "pyarrow>=16",
    ],
    extras_require={
        "test": ["build", "hypothesis", "pandas", "pytest", "pytest-xdist", "scipy"],
        "lint": ["import-linter", "mypy", "ruff"],
        "bench": ["datasketches", "duckdb", "matplotlib"],
    },
    entry_points={"console_scripts": ["beam-sketches = beam_sketches.cli.main:main"]},
)
