package dev.tallylock.spring;

import java.lang.annotation.Documented;
import java.lang.annotation.ElementType;
import java.lang.annotation.Retention;
import java.lang.annotation.RetentionPolicy;
import java.lang.annotation.Target;

/**
 * Runs a bean's method under a hold, which {@code Hold.current()} gives. The hold is around the
 * method's transaction. As with any Spring proxy, a bean's calls to itself are not locked.
 */
@Documented
@Retention(RetentionPolicy.RUNTIME)
@Target(ElementType.METHOD)
public @interface Locked {
  /** The name of a declared Lock. */
  String lock();

  /** Expressions over the arguments, such as {@code #orderId}. Each gives a key, or several. */
  String[] keys();

  /** How long to wait in line. {@code 0s} tries once. */
  String waitFor() default "30s";

  boolean shared() default false;

  /** How many of a semaphore's permits to take. */
  long permits() default 1;

  /** One of a semaphore's groupPermits. */
  String group() default "";

  /** From 0 to 100. A higher one moves ahead in line. */
  int priority() default 0;

  /** False makes the hold an ownership of its own. */
  boolean reentrant() default true;
}
