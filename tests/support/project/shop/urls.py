import asyncio
import os

from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.db import connection, transaction
from django.http import FileResponse, Http404, HttpResponse, JsonResponse
from django.urls import path

from shop.models import Photo


def upload(request):
    then = request.GET.get("then")
    photo = Photo.objects.create(
        file=request.FILES["file"], original_id=10**9 if then == "commit" else None
    )
    if then == "raise":
        raise ZeroDivisionError
    if then == "404":
        raise Http404
    if then == "503":
        return HttpResponse(status=503)
    return JsonResponse({"id": photo.pk, "name": photo.file.name, "pid": os.getpid()})


async def upload_in_threads(request):
    await Photo.objects.acreate(file=request.FILES["file"])
    await asyncio.to_thread(default_storage.save, "extra", ContentFile(b"2"))
    return HttpResponse(status=int(request.GET["status"]))


def without_database(request):
    default_storage.save("alone", ContentFile(b"1"))
    return JsonResponse({"connected": connection.connection is not None})


def download(request, pk):
    return FileResponse(Photo.objects.get(pk=pk).file.open())


urlpatterns = [
    path("", upload),
    path("plain", transaction.non_atomic_requests(lambda request: upload(request))),
    path("async", upload_in_threads),
    path("alone", without_database),
    path("<int:pk>", download),
]
