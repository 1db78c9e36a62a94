"""The errors that a server ends calls with."""

from collections.abc import Mapping

from .._errors import Code, Error
from .._frames import NOT_RUN, REASONS
from ..wire import EncodeError
from ..wire.rpc_bop import RpcError, StatusCode
from ._context import Context
from ._host import log

# A longer detail is cut, so that the status stays within the caller's limit on metadata.
_MAX_DETAIL = 8 << 10


def encode(error: Error, trailer: Mapping[str, str] | None = None) -> bytes:
    metadata = {**error.metadata, **(trailer or {})}
    if error.reasons:
        metadata[REASONS] = " ".join(error.reasons)
    code = StatusCode(error.code if 0 < error.code < 256 else Code.UNKNOWN)
    detail = str(error.detail)[:_MAX_DETAIL].encode(errors="replace").decode()
    return RpcError(code=code, detail=detail, metadata=metadata or None).encode()


def encode_failure(error: Exception, context: Context) -> bytes:
    """Returns the status for what a handler or a check raised. Only an `Error` shows its text."""
    if isinstance(error, Error) and not isinstance(error, EncodeError):
        # What the protocol says of a downstream call, such as that it did not run, is untrue of this one.
        metadata = {key: value for key, value in error.metadata.items() if key != NOT_RUN}
        try:
            reasons = [reason for reason in error.reasons if not reason.startswith("rpc.")]
            return encode(Error(error.detail, error.code, metadata, reasons=reasons), context.trailer)
        except (EncodeError, TypeError, AttributeError) as fault:
            error = fault
    log.error("the handler of %s failed", context.method, exc_info=error)
    return encode(Error(f"the handler raised {type(error).__name__}; see the server's log", Code.INTERNAL))


def not_run(detail: str) -> Error:
    """Returns the status that lets a client repeat its call."""
    return Error(detail, Code.UNAVAILABLE, {NOT_RUN: "1"})


def late(seconds: float = 0) -> Error:
    """Returns the status of a call whose deadline passed, or had passed so long before it came."""
    if seconds <= 1:
        return Error("the deadline has passed", Code.DEADLINE_EXCEEDED, reasons=["rpc.deadline"])
    detail = f"the deadline had passed {seconds:.0f} s before the call came, by the server's clock"
    return Error(detail, Code.DEADLINE_EXCEEDED, reasons=["rpc.deadline", "rpc.arrived-late"])
