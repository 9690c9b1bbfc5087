"""A small SQLAlchemy application. It leaves its tables empty, so that its statements can be run again."""

import datetime
import enum
import uuid

import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.dialects import postgresql

from capture import expect, record


class Base(orm.DeclarativeBase):
    pass


class State(enum.Enum):
    shelved = 1
    lent = 2


class Author(Base):
    __tablename__ = "author"
    id: orm.Mapped[uuid.UUID] = orm.mapped_column(primary_key=True, default=uuid.uuid4)
    name: orm.Mapped[str] = orm.mapped_column(sa.String(40), unique=True)
    books: orm.Mapped[list["Book"]] = orm.relationship(back_populates="author", cascade="all, delete-orphan")


class Book(Base):
    __tablename__ = "book"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    author_id: orm.Mapped[uuid.UUID] = orm.mapped_column(sa.ForeignKey("author.id"), index=True)
    state: orm.Mapped[State] = orm.mapped_column(default=State.shelved)
    due: orm.Mapped[datetime.date | None]
    added: orm.Mapped[datetime.datetime] = orm.mapped_column(server_default=sa.func.now())
    topics: orm.Mapped[list[str] | None] = orm.mapped_column(postgresql.ARRAY(sa.Text))
    author: orm.Mapped[Author] = orm.relationship(back_populates="books")


def by_key(session):
    with expect(author="id", book="id"):
        ann = Author(name="Ann", books=[Book(), Book(topics=["sea"]), Book()])
        session.add(ann)
        session.flush()
        author, (first, second, third) = ann.id, (book.id for book in ann.books)
        session.expunge_all()
        book = session.get(Book, first, with_for_update={"key_share": True})
        book.state, book.due = State.lent, datetime.date(2020, 1, 2)
        assert book.author.name == "Ann"
        session.delete(session.get(Book, third))
        session.flush()
        session.execute(sa.update(Book).where(Book.id.in_([first, second])).values(due=Book.due + 7).returning(Book.due))
        session.execute(sa.select(Book).where(Book.id == sa.any_(sa.literal([first, second], postgresql.ARRAY(sa.Integer)))))
    with expect(author="id", book="author_id"):
        for load in (orm.joinedload, orm.selectinload, orm.subqueryload):
            session.expunge_all()
            session.query(Author).options(load(Author.books)).filter_by(id=author).order_by(Author.id).first()
        session.query(Book).filter_by(author_id=author, state=State.lent).count()
        session.execute(sa.select(Author).where(Author.id == author, Author.books.any(Book.state == State.lent)))
    with expect(author="name"):
        upsert = postgresql.insert(Author).values(id=uuid.uuid4(), name="Ann")
        session.execute(upsert.on_conflict_do_nothing(index_elements=["name"]))
        session.scalars(sa.select(Author).filter_by(name="Ann")).one()


def reports(session):
    with expect():
        counts = sa.select(Book.author_id, sa.func.count().label("n")).group_by(Book.author_id).having(sa.func.count() > 1).cte()
        session.execute(sa.select(Author.name, counts.c.n).outerjoin(counts).order_by(counts.c.n.desc().nulls_last()).fetch(3))
        session.execute(sa.select(sa.func.row_number().over(order_by=Book.added, rows=(None, 0)), sa.extract("year", Book.added)))
        session.execute(sa.select(Book).where(sa.tuple_(Book.id, Book.state).in_([(1, State.lent), (2, State.shelved)])))
        session.execute(sa.select(Book.topics[1]).where(Book.topics.contains(["sea"]), Book.id.in_([])))
        session.execute(sa.select(Author.id).where(Author.name.ilike("%a/%%", escape="/")).except_(sa.select(Book.author_id)))
        session.execute(sa.delete(Book).where(Book.author_id == Author.id, Author.name.startswith("A")))


engine = sa.create_engine("postgresql+psycopg://")
Base.metadata.create_all(engine)
sa.event.listen(engine, "after_cursor_execute", lambda _connection, cursor, *_: record(cursor))
with orm.Session(engine) as session:
    by_key(session)
    reports(session)
with engine.begin() as connection:
    connection.exec_driver_sql("TRUNCATE author, book RESTART IDENTITY")
    with expect(catalog_only=True):
        sa.MetaData().reflect(connection, views=True)
