from decimal import Decimal

from django.db import IntegrityError, transaction
from django.db.models import F, Sum
from django.test import TestCase, TransactionTestCase
from samples import VALUES

from .models import Patient, Visit


class InsideOneTransaction(TestCase):
    def test_types(self):
        fields = {"fee": Decimal("1.50"), "at": VALUES[5], "notes": {"said": VALUES[0]}}
        Visit.objects.create(patient=Patient.objects.get(name="first"), **fields)
        self.assertEqual(Visit.objects.values(*fields).get(notes__said=VALUES[0]), fields)

    def test_batches(self):
        patients = Patient.objects.bulk_create(Patient(name=f"patient {n}") for n in range(200))
        Visit.objects.bulk_create(Visit(patient=patient, fee=1) for patient in patients)
        self.assertEqual(Visit.objects.filter(patient__name__endswith="7").update(fee=F("fee") + 1), 20)
        self.assertEqual(Visit.objects.aggregate(total=Sum("fee")), {"total": 220})
        self.assertEqual(Patient.objects.filter(name__startswith="patient").delete()[0], 400)


class WithRealCommits(TransactionTestCase):
    def test_a_deferred_foreign_key_fails_the_commit(self):
        with self.assertRaises(IntegrityError), transaction.atomic():
            Visit.objects.create(patient_id=12345, fee=1)
        with self.assertRaises(IntegrityError):
            Visit.objects.create(patient_id=12345, fee=1)
        self.assertFalse(Visit.objects.exists())

    def test_held_cursors_and_row_locks(self):
        for n in range(5):
            Patient.objects.update_or_create(name=f"patient {n % 3}")
        self.assertEqual(len(list(Patient.objects.filter(name__startswith="patient").iterator(chunk_size=2))), 3)
