/**
 * The symbolic values that a rule computes with. Each method records a step and computes nothing.
 * A plain number becomes an argument of the kernel, so changing it compiles nothing.
 */

import type { Operation, Type, Value } from "./program.ts";
import type { Trace } from "./trace.ts";

/**
 * A value inside a kernel.
 * @internal
 */
export abstract class Symbolic {
  /** @internal */
  readonly trace: Trace;
  /** @internal */
  readonly value: Value;

  /** @internal */
  constructor(trace: Trace, value: Value) {
    this.trace = trace;
    this.value = value;
  }

  /**
   * Catches `a + b`, which JavaScript cannot overload.
   * @internal
   */
  valueOf(): never {
    throw new TypeError(
      "Cannot use a kernel value with + - * / or Math: call its methods, as in a.add(b.mul(2))",
    );
  }

  /** @internal */
  protected compute(operation: Operation, result: Type, ...others: (Symbolic | number)[]): Value {
    const operands = [this.value];
    for (const other of others) operands.push(this.trace.operand(other, this.value.type));
    return this.trace.compute(operation, result, operands);
  }

  /**
   * Another value of this one's class.
   * @internal
   */
  like(value: Value): this {
    return new (this.constructor as new (trace: Trace, value: Value) => this)(this.trace, value);
  }
}

/**
 * What floats and integers share.
 * @internal
 */
export abstract class Numeric extends Symbolic {
  /** this + other */
  add(other: this | number): this {
    return this.combine("add", other);
  }

  /** this − other */
  sub(other: this | number): this {
    return this.combine("sub", other);
  }

  /** this × other */
  mul(other: this | number): this {
    return this.combine("mul", other);
  }

  /** this < other */
  lessThan(other: this | number): Bool {
    return new Bool(this.trace, this.compute("less", "bool", other));
  }

  /** this ≤ other */
  atMost(other: this | number): Bool {
    return new Bool(this.trace, this.compute("lessOrEqual", "bool", other));
  }

  /** this > other */
  greaterThan(other: this | number): Bool {
    return this.lift(other).lessThan(this);
  }

  /** this ≥ other */
  atLeast(other: this | number): Bool {
    return this.lift(other).atMost(this);
  }

  /** this = other */
  equals(other: this | number): Bool {
    return new Bool(this.trace, this.compute("equal", "bool", other));
  }

  /** `otherwise` where `condition` fails, and this where it holds. */
  where(condition: Bool, otherwise: this | number): this {
    const { trace, value } = this;
    const operands = [trace.operand(condition, "bool"), value, this.lift(otherwise).value];
    return this.like(trace.compute("select", value.type, operands));
  }

  /** The larger of the two. A NaN in this value stays. */
  max(other: this | number): this {
    const bound = this.lift(other);
    return bound.where(this.lessThan(bound), this);
  }

  /** The smaller of the two. A NaN in this value stays. */
  min(other: this | number): this {
    const bound = this.lift(other);
    return bound.where(bound.lessThan(this), this);
  }

  /** This, held from `low` to `high`. */
  clamp(low: this | number, high: this | number): this {
    return this.max(low).min(high);
  }

  /** @internal */
  protected combine(operation: Operation, ...others: (this | number)[]): this {
    return this.like(this.compute(operation, this.value.type, ...others));
  }

  /** @internal */
  protected lift(other: this | number): this {
    return this.like(this.trace.operand(other, this.value.type));
  }
}

/** 1 / (k + 1)!, as far as float32 needs below 0.5. */
const EXPM1_SERIES = [1, 2, 6, 24, 120, 720, 5040, 40320].map((factorial) => 1 / factorial);

/** A minimax fit of erf(x) / x in x², good to 4e-7 in float32. Past `reach`, erf rounds to 1. */
const ERF = {
  numerator: [1.12837915, 0.190406958, 0.0527487927, 3.76563926e-3, 2.84883436e-4, 2.05008624e-6],
  denominator: [1, 0.502076514, 0.114109319, 0.0149692611, 1.16254131e-3, 3.80917414e-5],
  reach: 3.92,
};

/** One float32 element inside a kernel, such as a weight or its average. */
export class Float extends Numeric {
  /** this ÷ other */
  div(other: this | number): this {
    return this.combine("div", other);
  }

  /** −this */
  neg(): this {
    return this.mul(-1);
  }

  /** |this| */
  abs(): this {
    // Unlike a product with −1, this gives +0 for both zeros.
    return this.lift(0).sub(this).where(this.atMost(0), this);
  }

  /** 1 above zero, −1 below it, and otherwise 0. */
  sign(): this {
    return this.lift(1).where(this.greaterThan(0), this.lift(-1).where(this.lessThan(0), 0));
  }

  /** Whether this is NaN. */
  isNaN(): Bool {
    return this.equals(this).not();
  }

  /** The larger of the two, or NaN if either is. */
  maximum(other: this | number): this {
    const bound = this.lift(other);
    return bound.where(this.lessThan(bound).or(bound.isNaN()), this);
  }

  /** The smaller of the two, or NaN if either is. */
  minimum(other: this | number): this {
    const bound = this.lift(other);
    return bound.where(bound.lessThan(this).or(bound.isNaN()), this);
  }

  /** 1 / this */
  reciprocal(): this {
    return this.lift(1).div(this);
  }

  /** this² */
  square(): this {
    return this.mul(this);
  }

  /** √this */
  sqrt(): this {
    return this.combine("sqrt");
  }

  /** 1 / √this */
  rsqrt(): this {
    return this.sqrt().reciprocal();
  }

  /** This to the power of `exponent`. A negative base needs a whole exponent, or gives NaN. */
  pow(exponent: this | number): this {
    const y = this.lift(exponent), size = this.abs();
    // Every float32 from 2²⁴ up is an even integer.
    const bounded = y.abs().where(y.abs().lessThan(2 ** 24), 0), whole = bounded.toInt();
    const power = this.lift(1).where(size.equals(1).or(y.equals(0)), size.combine("pow", y));
    const signed = power.neg().where(whole.mod(2).equals(1), power)
      .where(bounded.equals(whole.toFloat() as this), NaN);
    return signed.where(this.lessThan(0), power);
  }

  /** e to the power of this. */
  exp(): this {
    return this.combine("exp");
  }

  /** The natural logarithm. */
  log(): this {
    return this.combine("log");
  }

  /** exp(this) − 1, which keeps its precision near 0. */
  expm1(): this {
    const series = this.polynomial(EXPM1_SERIES).mul(this);
    return series.where(this.abs().lessThan(0.5), this.exp().sub(1));
  }

  /** log(1 + this), which keeps its precision near 0. */
  log1p(): this {
    const sum = this.add(1).rounded(), lost = this.sub(sum.sub(1).rounded());
    return sum.log().add(lost.div(sum).where(this.abs().lessThan(1), 0));
  }

  /** The sine of this many radians. */
  sin(): this {
    return this.combine("sin");
  }

  /** The cosine of this many radians. */
  cos(): this {
    return this.combine("cos");
  }

  /** The hyperbolic tangent. */
  tanh(): this {
    const t = this.abs().mul(-2).expm1(), negative = t.div(t.add(2));
    return negative.where(this.lessThan(0), negative.abs());
  }

  /** The error function. */
  erf(): this {
    const square = this.square(), { numerator, denominator, reach } = ERF;
    const ratio = square.polynomial(numerator).mul(this).div(square.polynomial(denominator));
    return this.where(square.atLeast(reach ** 2), ratio).clamp(-1, 1);
  }

  /** this + weight × (target − this) */
  lerp(target: this, weight: this | number): this {
    return this.add(target.sub(this).mul(weight));
  }

  /**
   * Exactly what storing this would keep. Compensated sums depend on it.
   * @internal
   */
  rounded(): this {
    return this.combine("rounded");
  }

  /**
   * Truncates. The value must fit in 32 bits.
   * @internal
   */
  toInt(): Int {
    return new Int(this.trace, this.compute("toInt", "int"));
  }

  /** By Horner's rule. `coefficients` start with the constant. */
  private polynomial(coefficients: readonly number[]): this {
    const [highest, ...rest] = coefficients.toReversed();
    return rest.reduce((sum, next) => sum.mul(this).add(next), this.lift(highest));
  }
}

/**
 * A 32-bit integer inside a kernel: an index, a label or random bits.
 * @internal
 */
export class Int extends Numeric {
  /** Truncates. A divisor below 1 counts as 1. */
  div(other: this | number): this {
    return this.combine("quotient", other);
  }

  mod(other: this | number): this {
    return this.combine("remainder", other);
  }

  xor(other: this | number): this {
    return this.combine("xor", other);
  }

  /** Shifts by 0 to 31 bits, filling with zeros. */
  shiftRight(bits: number): this {
    return this.combine("shiftRight", bits & 31);
  }

  /** 0 ≤ this < limit */
  within(limit: this | number): Bool {
    return this.atLeast(0).and(this.lessThan(limit));
  }

  toFloat(): Float {
    return new Float(this.trace, this.compute("toFloat", "float"));
  }
}

/** The outcome of a comparison inside a kernel. */
export class Bool extends Symbolic {
  /** Both hold. */
  and(other: Bool): Bool {
    return this.like(this.compute("and", "bool", other));
  }

  /** Either holds. */
  or(other: Bool): Bool {
    return this.like(this.compute("or", "bool", other));
  }

  /** The opposite. */
  not(): Bool {
    return this.like(this.compute("not", "bool"));
  }
}
