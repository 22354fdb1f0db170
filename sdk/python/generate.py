"""Makes the message classes from the protos. The build runs it, and so can you."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from grpc_tools import protoc
from hatchling.builders.config import BuilderConfig
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).resolve().parent


def generate() -> None:
    root = HERE.parents[1] / "proto"
    protos = sorted(str(path) for path in root.glob("tallylock/v1/*.proto"))
    if not protos:
        # A source distribution has the classes in place of the protos.
        if any(HERE.glob("src/tallylock/v1/*_pb2.py")):
            return
        raise SystemExit(f"no protos in {root}: build the package inside a clone of Tallylock")
    includes = [f"-I{root}", f"-I{files('grpc_tools') / '_proto'}"]
    outputs = [f"--{kind}_out={HERE / 'src'}" for kind in ("python", "pyi")]
    if protoc.main(["protoc", *includes, *outputs, *protos]) != 0:
        raise SystemExit("protoc failed")


class GenerateHook(BuildHookInterface[BuilderConfig]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        generate()


if __name__ == "__main__":
    generate()
