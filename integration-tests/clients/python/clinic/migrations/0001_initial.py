from django.db import migrations, models


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel(
            "Patient",
            [("id", models.BigAutoField(primary_key=True)), ("name", models.CharField(max_length=40, unique=True))],
        ),
        migrations.CreateModel(
            "Visit",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("patient", models.ForeignKey("clinic.Patient", on_delete=models.CASCADE)),
                ("price", models.IntegerField()),
            ],
        ),
        migrations.RunSQL("INSERT INTO clinic_patient (name) VALUES ('first')", migrations.RunSQL.noop),
    ]
