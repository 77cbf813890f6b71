from django.db import models


class Photo(models.Model):
    title = models.TextField()
    file = models.FileField(upload_to="photos", max_length=30)
    # Checked only at the commit.
    original = models.ForeignKey("self", models.DO_NOTHING, null=True)
