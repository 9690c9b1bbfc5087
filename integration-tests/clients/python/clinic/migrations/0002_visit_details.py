from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations, models


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("clinic", "0001_initial")]
    operations = [
        migrations.RenameField("Visit", "price", "fee"),
        migrations.AlterField("Visit", "fee", models.DecimalField(max_digits=8, decimal_places=2)),
        migrations.AddField("Visit", "at", models.DateTimeField(null=True)),
        migrations.AddField("Visit", "notes", models.JSONField(default=dict)),
        AddIndexConcurrently("Visit", models.Index(fields=["at"], name="visit_at")),
    ]
