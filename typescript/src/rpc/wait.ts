/** setTimeout fires at once when given more than this. */
const MAX_DELAY = 2 ** 31 - 1;

/** Runs an action at a time of Date.now(), however distant. Returns a function that cancels it. */
export function at(time: number, action: () => void): () => void {
  let timer: ReturnType<typeof setTimeout>;
  const arm = (): void => {
    timer = setTimeout(
      () => {
        if (Date.now() < time) arm();
        else action();
      },
      Math.max(0, Math.min(time - Date.now(), MAX_DELAY)),
    );
  };
  arm();
  return () => {
    clearTimeout(timer);
  };
}

/** Settles as a promise does, unless the signal aborts first. */
export function unlessAborted<T>(promise: T | Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => {
      reject(signal.reason as Error);
    };
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    void Promise.resolve(promise)
      .then(resolve, reject)
      .finally(() => {
        signal.removeEventListener("abort", abort);
      });
  });
}

/** Settles as a promise does, unless that takes longer than some milliseconds. */
export function within<T>(promise: Promise<T>, millis: number, late: () => Error): Promise<T> {
  if (millis === Infinity) return promise;
  return new Promise((resolve, reject) => {
    const cancel = at(Date.now() + millis, () => {
      reject(late());
    });
    void promise.then(resolve, reject).finally(cancel);
  });
}

export function sleep(millis: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, millis));
}

/** Handles the failure of something whose outcome no longer matters, or is reported elsewhere. */
export function ignore(): undefined {
  return undefined;
}

/** Lets tasks wait until something changes. */
export class Condition {
  #waiters: (() => void)[] = [];

  wait(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  notify(): void {
    for (const wake of this.#waiters.splice(0)) wake();
  }
}
