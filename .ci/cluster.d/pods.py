"""Runs the containers of rendered manifests under Docker, with their own arguments, users, mounts
and probes, and takes a study through them: pods.py MANIFESTS IMAGE STUDY_FOLDER."""

import base64
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml

Manifest = dict[str, Any]


def docker(*arguments: str) -> str:
    return subprocess.run(
        ["docker", *arguments], check=True, stdout=subprocess.PIPE, text=True, timeout=300
    ).stdout


def mount_source(folder: Path, volume: Manifest, group: int, secrets: dict[str, Manifest]) -> Path:
    """A folder as the kubelet makes it: root's, and open to the pod's fsGroup."""
    folder.mkdir()
    if secret := volume.get("secret"):
        for name, content in secrets[secret["secretName"]]["data"].items():
            (folder / name).write_bytes(base64.b64decode(content))
            os.chown(folder / name, 0, group)
            (folder / name).chmod(secret["defaultMode"])
    os.chown(folder, 0, group)
    folder.chmod(0o2770)
    return folder


def run_arguments(workload: Manifest, scratch: Path, secrets: dict[str, Manifest]) -> list[str]:
    pod = workload["spec"]["template"]["spec"]
    (container,), user = pod["containers"], pod["securityContext"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    volumes |= {claim["metadata"]["name"]: {} for claim in workload["spec"].get("volumeClaimTemplates", [])}
    arguments = [f"--user={user['runAsUser']}:{user['runAsGroup']}", "--security-opt=no-new-privileges"]
    arguments += ["--read-only"] * container["securityContext"]["readOnlyRootFilesystem"]
    arguments += [f"--cap-drop={name}" for name in container["securityContext"]["capabilities"]["drop"]]
    arguments += [f"--env={item['name']}={item['value']}" for item in container.get("env", [])]
    for mount in container["volumeMounts"]:
        folder = scratch / f"{container['name']}-{mount['name']}"
        source = mount_source(folder, volumes[mount["name"]], user["fsGroup"], secrets)
        arguments.append(f"--volume={source}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}")
    return arguments


def probe(name: str, container: Manifest, kind: str) -> bool:
    request = container[kind]["httpGet"]
    port = next(port["containerPort"] for port in container["ports"] if port["name"] == request["port"])
    script = (
        f"exec 3<>/dev/tcp/127.0.0.1/{port}; printf 'GET {request['path']} HTTP/1.0\\r\\n\\r\\n' >&3; cat <&3"
    )
    return (
        b"200 OK"
        in subprocess.run(["docker", "exec", name, "bash", "-c", script], capture_output=True).stdout
    )


def main(manifests: Path, image: str, study: Path) -> None:
    documents = list(yaml.safe_load_all(manifests.read_text()))
    by_kind = {document["kind"]: document for document in documents}
    secrets = {
        document["metadata"]["name"]: document for document in documents if document["kind"] == "Secret"
    }
    network = f"calibrant-pods-{os.getpid()}"
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        docker("network", "create", "--internal", network)
        cleanup.callback(docker, "network", "rm", network)

        def start(kind: str, *more: str) -> tuple[str, Manifest]:
            container = by_kind[kind]["spec"]["template"]["spec"]["containers"][0]
            arguments = run_arguments(by_kind[kind], scratch, secrets)
            name = docker(
                "run", "--detach", f"--network={network}", *arguments, *more, image, *container["args"]
            )
            cleanup.callback(docker, "rm", "--force", name.strip())
            return name.strip(), container

        start("Deployment")
        alias = f"--network-alias={by_kind['Service']['metadata']['name']}"
        hub, container = start("StatefulSet", alias, f"--volume={study}:/study:ro")
        for _ in range(60):
            if probe(hub, container, "startupProbe"):
                break
            time.sleep(0.5)
        assert probe(hub, container, "readinessProbe") and probe(hub, container, "livenessProbe")
        docker("exec", hub, "calibrant", "submit", "/study/study.toml", "--wait")
        (status,) = json.loads(docker("exec", hub, "calibrant", "status", "--json"))["studies"]
        assert status["state"] == "finished" and status["runs"]["failed"] == 0, status
        print(f"The manifests' containers finished a study of {status['runs']['succeeded']} runs.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
