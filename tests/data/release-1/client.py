"""Submits a study to a coordinator, watches it, and asks its emulator about a point.

From the project's root:

    pip install grpcio grpcio-tools
    mkdir stubs
    python -m grpc_tools.protoc -I proto --python_out=stubs --grpc_python_out=stubs proto/calibrant/v1/*.proto
    PYTHONPATH=stubs python examples/python-client/client.py STATE/client.json
"""

import json
import sys
from pathlib import Path

import grpc
from calibrant.v1 import files_pb2, studies_pb2, studies_pb2_grpc

STUDY = """
name = "banana-from-python"
observations = "observations.csv"

[parameters]
x1 = { min = -20, max = 20 }
x2 = { min = -10, max = 5 }

[simulator]
builtin = "banana"

[[stage]]
goal = "calibrate"
runs = 20
"""
OBSERVATIONS = b"output,value,sd\ny1,0,10\ny2,3,1\n"


def connect(access_file: Path) -> grpc.Channel:
    """A channel that trusts the coordinator's certificate and sends the token with every call."""
    access = json.loads(access_file.read_text())
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(access["certificate"].encode()),
        grpc.access_token_call_credentials(access["token"]),
    )
    options = [("grpc.ssl_target_name_override", access["server_name"]), ("grpc.enable_http_proxy", 0)]
    return grpc.secure_channel(access["address"], credentials, options)


def main(access_file: Path) -> None:
    with connect(access_file) as channel:
        studies = studies_pb2_grpc.StudiesStub(channel)
        files = [files_pb2.File(path="observations.csv", content=OBSERVATIONS)]
        status = studies.Submit(studies_pb2.SubmitRequest(text=STUDY, files=files))

        for event in studies.Watch(studies_pb2.WatchRequest(study=status.name)):
            if event.HasField("run"):
                print(
                    f"run {event.run.number} at {list(event.run.point.values)} gave {dict(event.run.outputs)}"
                )
            else:
                status = event.status
        if status.state != studies_pb2.STATE_FINISHED:
            sys.exit(f"the study did not finish: {status.error}")

        answer = studies.Predict(
            studies_pb2.PredictRequest(study=status.name, points=[files_pb2.Point(values=[10, 0])])
        )
        for name, mean, sd in zip(answer.outputs, answer.predictions[0].means, answer.predictions[0].sds):
            print(f"{name} at (10, 0) is {mean:.2f} with sd {sd:.1e}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
