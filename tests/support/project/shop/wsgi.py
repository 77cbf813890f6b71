from django.core.files.storage import default_storage
from django.core.wsgi import get_wsgi_application

application = get_wsgi_application()

# So that the workers of `gunicorn --preload` inherit an open socket.
default_storage.exists("anything")
