import os

from django.db import transaction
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


def download(request, pk):
    return FileResponse(Photo.objects.get(pk=pk).file.open())


urlpatterns = [
    path("", upload),
    path("plain", transaction.non_atomic_requests(lambda request: upload(request))),
    path("<int:pk>", download),
]
