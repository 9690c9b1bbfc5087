"""SQLAlchemy: reflection, DDL, the unit of work with its batches and row counts, and savepoints."""

import sqlalchemy as sa
from samples import COLUMNS, VALUES
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship, selectinload

engine = sa.create_engine("postgresql+psycopg://", connect_args={"prepare_threshold": 1})


class Base(DeclarativeBase):
    pass


class Doctor(Base):
    __table__ = sa.Table("doctor", Base.metadata, autoload_with=engine)


class Ward(Base):
    __tablename__ = "ward"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    version: Mapped[int] = mapped_column()
    beds: Mapped[list["Bed"]] = relationship(cascade="all, delete-orphan")
    __mapper_args__ = {"version_id_col": version}


class Bed(Base):
    __tablename__ = "bed"
    id: Mapped[int] = mapped_column(primary_key=True)
    ward_id: Mapped[int] = mapped_column(sa.ForeignKey("ward.id"))


Base.metadata.create_all(engine)

sample = sa.Table("sample", sa.MetaData(), autoload_with=engine)
with engine.begin() as conn:
    values = dict(zip(COLUMNS.split(", "), VALUES), document={"a": [1]})
    conn.execute(sample.insert(), [{"id": n, **values} for n in range(50)])
    assert conn.execute(sample.select().where(sample.c.id == 7)).one() == (7, *VALUES, {"a": [1]})
    assert len(conn.execution_options(yield_per=20).execute(sample.select()).all()) == 50

with Session(engine) as session:
    session.add_all(Ward(name=f"ward {n}", beds=[Bed() for _ in range(3)]) for n in range(20))
    session.commit()
    wards = session.scalars(sa.select(Ward).options(selectinload(Ward.beds)).order_by(Ward.id)).all()
    for ward in wards[1:]:
        ward.name += "!"
    session.delete(wards[0])
    try:
        with session.begin_nested():
            session.add(Ward(name="ward 1!"))
        raise AssertionError("a duplicate name went in")
    except sa.exc.IntegrityError:
        session.commit()
    totals = sa.select(sa.func.count(Bed.id), sa.func.min(Ward.version)).join(Ward.beds)
    assert session.execute(totals).one() == (57, 2)

with Session(engine) as alice, Session(engine) as bob:
    for name, session in [("Alice", alice), ("Bob", bob)]:
        assert session.scalar(sa.select(sa.func.count()).where(Doctor.on_call)) == 2
        session.get_one(Doctor, name).on_call = False
        session.flush()
    alice.commit()
    try:
        bob.commit()
        print("both committed")
    except sa.exc.OperationalError as error:
        print("refused with", error.orig.sqlstate)
