"""Compose's services as they are written, but with private ports on loopback in place of its host names and ports."""

import re

import yaml

from tests.support.data import ROOT

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
KEY = "compose-key"
GIVEN = {"SPATIALME_REDIS_PASSWORD": "open/se+same=", "SPATIALME_API_KEYS": f"me:{KEY}"}


class OnLoopback:
    def __init__(self, api_port, store_port):
        self.api_port, self.store_port = str(api_port), str(store_port)

    def text(self, text):
        text = re.sub(r"\$\{(\w+):-([^}]*)\}", lambda found: GIVEN.get(found[1], found[2]), text)
        text = text.replace("redis:6379", f"127.0.0.1:{self.store_port}").replace("0.0.0.0", "127.0.0.1")
        return self.api_port if text == "8000" else text

    def command(self, service):
        private = ["--bind", "127.0.0.1", "--port", self.store_port] * (service == "redis")
        return [*map(self.text, SERVICES[service]["command"]), *private]

    def environment(self, service):
        return {name: self.text(value or "") for name, value in SERVICES[service].get("environment", {}).items()}
