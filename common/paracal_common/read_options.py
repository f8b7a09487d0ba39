"""The settings that say how to read the inputs, and which part of them to use."""

from collections.abc import Iterable
from typing import Literal, cast

from pydantic import BaseModel, ConfigDict, Field, field_validator

from paracal_common.limits import MAX_CHANNELS, MAX_TEXT_BYTES, MAX_TIME_SLOTS
from paracal_common.system.printable import is_utf8

_MAX_LIST_LENGTH = 2**16

Element = Literal["lba", "hba", "skala4", "dipole", "tile"]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class TextFile(Frozen):
    """A small file that goes with a job. Without `text`, agents read `name` from their folder."""

    name: str
    text: str | None = Field(default=None, max_length=MAX_TEXT_BYTES)


class ReadOptions(Frozen):
    """How to read the inputs, and which part of them to use."""

    station: str | None = Field(default=None, description="LOFAR station, such as LV614.")
    antenna_set: str | None = Field(default=None, description="LOFAR antenna set.")
    rcu_mode: int | None = Field(default=None, ge=1, le=7, description="LOFAR receiver mode.")
    subband: int | None = Field(default=None, ge=0, le=511, description="Subband of an XST file.")
    antennas: TextFile | None = Field(
        default=None, description="Antenna positions: a text or CSV table, or AntennaField.conf."
    )
    site: tuple[float, float, float] | None = Field(
        default=None,
        description="Position of the station, in degrees and metres.",
        json_schema_extra={"metavar": "LAT,LON,HEIGHT"},
    )
    sky: TextFile | None = Field(default=None, description="Sky model in makesourcedb text.")
    conjugate: bool = Field(default=False, description="Read the data with the other phase sign.")
    integration: float | None = Field(
        default=None,
        gt=0,
        le=86400,
        description="Seconds in each integration, where the file does not say. Default: 1.",
    )
    clock: int | None = Field(default=None, description="LOFAR clock in MHz: 160 or 200.")
    xy_exchange: Literal["auto", "yes", "no"] = Field(
        default="auto", description="Exchange X and Y on a Dutch station's outer LBA antennas."
    )
    hba_elements: str | None = Field(
        default=None,
        description="The active element (0-15) of each HBA tile, as a list or a standard pattern's "
        "name, such as Generic_Int_201512. Default: whole tiles.",
    )
    pointing: tuple[float, float] | None = Field(
        default=None,
        description="Direction that HBA tiles or mini-arrays track: J2000, degrees.",
        json_schema_extra={"metavar": "RA,DEC"},
    )
    element: Element | None = Field(
        default=None,
        description="Kind of antenna; tile is any that does not see the whole sky. Default: from "
        "the input.",
    )
    rotation: float | None = Field(
        default=None,
        ge=-360,
        le=360,
        description="Azimuth of the Y dipoles, or of a LOFAR field's Q axis, clockwise from north.",
        json_schema_extra={"metavar": "DEG"},
    )
    data_column: str | None = Field(
        default=None, description="Column of a Measurement Set to read. Default: DATA."
    )
    average_channels: int = Field(
        default=1, ge=1, le=MAX_CHANNELS, description="Channels of a visibility file to a subband."
    )
    average_times: int = Field(
        default=1,
        ge=1,
        le=MAX_TIME_SLOTS,
        description="Integrations of a visibility file to a time slot.",
    )
    max_baseline_m: float | None = Field(
        default=None, gt=0, description="Leave out baselines longer than this, in metres."
    )
    select_antennas: str | None = Field(
        default=None, description="Use only these antennas: indices, ranges or names."
    )
    flag_antennas: str | None = Field(
        default=None, description="Leave out these antennas, such as 3,10-12,Ant061,rcu73."
    )
    select_subbands: str | None = Field(
        default=None, description="Use only these subbands, such as 150-400."
    )
    flag_subbands: str | None = Field(
        default=None, description="Leave out these subbands, such as 284,300-310,87.5-108MHz."
    )
    frequency_range: tuple[float, float] | None = Field(
        default=None,
        description="Use only the subbands in this range, in MHz.",
        json_schema_extra={"metavar": "LOW,HIGH"},
    )
    select_times: str | None = Field(
        default=None, description="Solve only these time slots: numbers from 0, or UTC START/END."
    )
    flag_times: str | None = Field(default=None, description="Skip these time slots.")

    @field_validator(
        "hba_elements",
        "select_antennas",
        "flag_antennas",
        "select_subbands",
        "flag_subbands",
        "select_times",
        "flag_times",
        mode="before",
    )
    @classmethod
    def _list_as_text(cls, value: object) -> str | None:
        if value is None:
            return None
        if isinstance(value, bytes):
            value = value.decode()
        several = isinstance(value, Iterable) and not isinstance(value, str)
        several &= getattr(value, "ndim", 1) > 0
        text = ",".join(map(str, cast(Iterable[object], value))) if several else str(value)
        if len(text) > _MAX_LIST_LENGTH:
            raise ValueError(f"past the limit of {_MAX_LIST_LENGTH} characters; use ranges")
        if not is_utf8(text):
            raise ValueError("is not UTF-8 text; retype it")
        return text

    @field_validator("site")
    @classmethod
    def _on_earth(cls, site: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if site and not (abs(site[0]) <= 90 and abs(site[1]) <= 360 and abs(site[2]) <= 1e4):
            raise ValueError("give latitude (within ±90°), longitude and height, in that order")
        return site

    @field_validator("pointing")
    @classmethod
    def _on_sky(cls, pointing: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if pointing and not (abs(pointing[0]) <= 360 and abs(pointing[1]) <= 90):
            raise ValueError("give right ascension, then declination (within ±90°), in degrees")
        return pointing

    @field_validator("clock")
    @classmethod
    def _station_clock(cls, clock: int | None) -> int | None:
        if clock not in (None, 160, 200):
            raise ValueError("a LOFAR station's clock runs at 160 or 200 MHz")
        return clock
