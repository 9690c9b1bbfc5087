from django.db import models


class Doctor(models.Model):
    name = models.TextField(primary_key=True)
    on_call = models.BooleanField()

    class Meta:
        managed = False
        db_table = "doctor"


class Patient(models.Model):
    name = models.CharField(max_length=40, unique=True)


class Visit(models.Model):
    patient = models.ForeignKey(Patient, on_delete=models.CASCADE)
    fee = models.DecimalField(max_digits=8, decimal_places=2)
    at = models.DateTimeField(null=True)
    notes = models.JSONField(default=dict)
