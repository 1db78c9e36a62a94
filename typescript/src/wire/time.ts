/** A moment, and the offset of the zone in which it was seen. */
export interface Timestamp {
  /** Since 1970 UTC. */
  seconds: bigint;
  /** From 0 to 999,999,999. */
  nanos: number;
  /** At most a day either way. */
  offsetMillis: number;
}

/** A span of time. Its nanoseconds are less than a second, and have the sign of its seconds. */
export interface Duration {
  seconds: bigint;
  nanos: number;
}

const MILLIS_PER_DAY = 86_400_000;

/** Returns the timestamp of a date, in UTC. */
export function timestampFromDate(date: Date): Timestamp {
  const seconds = Math.floor(date.getTime() / 1000);
  return { seconds: BigInt(seconds), nanos: (date.getTime() - seconds * 1000) * 1e6, offsetMillis: 0 };
}

/** Returns the date of a timestamp, rounded down to a millisecond. */
export function timestampToDate(timestamp: Timestamp): Date {
  return new Date(Number(timestamp.seconds) * 1000 + Math.floor(timestamp.nanos / 1e6));
}

/** Says what is wrong with a timestamp, if anything. */
export function timestampFault({ nanos, offsetMillis }: Timestamp): string | undefined {
  if (nanos >= 0 && nanos < 1e9 && Math.abs(offsetMillis) <= MILLIS_PER_DAY) return undefined;
  return "a timestamp's nanoseconds must be 0 to 999,999,999 and its offset within a day";
}

/** Says what is wrong with a duration, if anything. */
export function durationFault({ seconds, nanos }: Duration): string | undefined {
  if (Math.abs(nanos) < 1e9 && ((seconds >= 0n && nanos >= 0) || (seconds <= 0n && nanos <= 0))) return undefined;
  return "a duration's nanoseconds must be less than a second and have the sign of its seconds";
}
