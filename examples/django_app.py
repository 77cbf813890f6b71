"""A Django project in one file, whose files are kept only if the request succeeds.

NETFS_SERVER=localhost:14000 gunicorn django_app:app
curl -T photo.jpg localhost:8000/files/photo.jpg
"""

import os

from django.conf import settings
from django.core.files.storage import default_storage
from django.core.wsgi import get_wsgi_application
from django.http import FileResponse, HttpRequest, HttpResponseBase, JsonResponse
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["localhost", "127.0.0.1"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["netfs.contrib.django.AtomicMiddleware"],
    STORAGES={
        "default": {
            "BACKEND": "netfs.contrib.django.NetfsStorage",
            "OPTIONS": {"server": os.environ.get("NETFS_SERVER", "localhost:14000")},
        }
    },
)


def file(request: HttpRequest, name: str) -> HttpResponseBase:
    if request.method == "PUT":
        return JsonResponse({"name": default_storage.save(name, request)}, status=201)
    try:
        return FileResponse(default_storage.open(name), as_attachment=True)
    except FileNotFoundError as error:
        return JsonResponse({"error": str(error)}, status=404)


urlpatterns = [path("files/<path:name>", file)]
app = get_wsgi_application()
