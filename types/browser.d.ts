// TypeScript's library does not know that `filter(Boolean)` leaves out what is false.

interface Array<T> {
  filter(predicate: BooleanConstructor): Exclude<T, Nothing>[];
}
