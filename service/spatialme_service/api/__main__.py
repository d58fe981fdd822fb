"""Print the OpenAPI document, for `make openapi`."""

import json

from spatialme_service.api.app import create_app
from spatialme_worker.settings import Settings

print(json.dumps(create_app(Settings(root_path="")).openapi(), indent=1))
