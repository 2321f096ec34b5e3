"""As much of the Kubernetes API as batch runs and the chart's lookups use, on loopback."""

import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

_KINDS = {
    "v1": ("ConfigMap", "PersistentVolumeClaim", "Pod", "Secret", "Service", "ServiceAccount"),
    "apps/v1": ("Deployment",),
    "networking.k8s.io/v1": ("NetworkPolicy",),
    "policy/v1": ("PodDisruptionBudget",),
}
_GROUPS = [
    {"name": one.removesuffix("/v1"), "versions": [{"groupVersion": one, "version": "v1"}]}
    for one in _KINDS
    if "/" in one
]
_DISCOVERY = {
    "/version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
    "/api": {"kind": "APIVersions", "versions": ["v1"]},
    "/apis": {"kind": "APIGroupList", "groups": _GROUPS},
} | {
    f"/apis/{group}" if "/" in group else "/api/v1": {
        "groupVersion": group,
        "resources": [{"name": f"{kind.lower()}s", "kind": kind, "namespaced": True} for kind in kinds],
    }
    for group, kinds in _KINDS.items()
}


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        url, jobs, logs = urlsplit(self.path), self.server.jobs, self.server.logs
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers["Authorization"] not in (None, "Bearer dummy"):  # Helm sends no token without TLS
            return 403, {"message": "the user cannot do this"}
        if url.path in _DISCOVERY:
            return 200, _DISCOVERY[url.path]
        match self.command, url.path.partition("/namespaces/fab/")[2].split("/"):
            case "POST", ["jobs"]:
                job = json.loads(body)
                job["metadata"]["uid"] = str(uuid.uuid4())
                if jobs.setdefault(job["metadata"]["name"], job) is not job:
                    return 409, {"message": "the job already exists"}
                return 201, job
            case "GET", ["jobs", name] if name in jobs:
                return 200, jobs[name]
            case "DELETE", ["jobs", name] if name in jobs and query["propagationPolicy"] == "Background":
                del jobs[name]
                return 200, {"kind": "Status", "status": "Success"}
            case "GET", ["pods"]:
                prefix = "-".join(term.partition("=")[2] for term in query["labelSelector"].split(","))
                found = [
                    {"metadata": {"name": pod}, "status": self.server.statuses.get(pod, {"phase": "Running"})}
                    for pod in sorted({*logs, *self.server.statuses})
                    if pod.startswith(prefix)
                ]
                return 200, {"items": found}
            case "GET", ["pods", pod, "log"]:
                return (200, logs[pod]) if pod in logs else (400, {"message": "the container is terminated"})
            case "GET", ["events"]:
                if self.server.events is None:
                    return 403, {"message": "the user cannot list events"}
                wanted = dict(term.split("=") for term in query["fieldSelector"].split(","))
                found = [
                    one for one in self.server.events if one["involvedObject"]["uid"] == wanted["involvedObject.uid"]
                ]
                return 200, {"items": [one for one in found if one["reason"] == wanted["reason"]]}
            case "GET", [kinds, name] if (kinds, name) in self.server.objects:
                return 200, self.server.objects[kinds, name]
        return 404, {"message": f"{url.path} not found"}

    def do_GET(self):
        status, content = self.answer()
        self.send_response(status)
        self.send_header("Content-Type", "text/plain" if isinstance(content, str) else "application/json")
        self.end_headers()
        self.wfile.write((content if isinstance(content, str) else json.dumps(content)).encode())

    do_POST = do_DELETE = do_GET

    def log_message(self, *arguments):
        pass


@contextmanager
def kubernetes_api(folder):
    """Has `jobs` and pods' `logs` and `statuses` by name, `events`, other `objects`, and a `kubeconfig`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.jobs, server.logs, server.statuses, server.kubeconfig = {}, {}, {}, folder / "kubeconfig"
        server.events, server.objects = [], {}
        config = {
            "current-context": "mock",
            "contexts": [{"name": "mock", "context": {"cluster": "mock", "user": "mock", "namespace": "fab"}}],
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "users": [{"name": "mock", "user": {"token": "dummy"}}],
        }
        server.kubeconfig.write_text(json.dumps(config))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
