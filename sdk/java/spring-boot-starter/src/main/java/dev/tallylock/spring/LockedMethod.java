package dev.tallylock.spring;

import dev.tallylock.LockOptions;
import java.lang.reflect.Method;
import java.lang.reflect.Modifier;
import java.util.Arrays;
import java.util.Collection;
import java.util.Collections;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletionStage;
import java.util.concurrent.Flow;
import java.util.concurrent.Future;
import java.util.stream.Stream;
import org.springframework.boot.convert.DurationStyle;
import org.springframework.context.expression.MethodBasedEvaluationContext;
import org.springframework.core.DefaultParameterNameDiscoverer;
import org.springframework.core.ParameterNameDiscoverer;
import org.springframework.core.ReactiveAdapterRegistry;
import org.springframework.core.annotation.AnnotatedElementUtils;
import org.springframework.expression.Expression;
import org.springframework.expression.spel.standard.SpelExpressionParser;
import org.springframework.scheduling.annotation.Async;
import org.springframework.util.ClassUtils;
import org.springframework.util.ObjectUtils;

/** A method's {@link Locked}, checked and parsed once. */
record LockedMethod(Method method, String lock, List<Expression> keys, LockOptions options) {
  private static final SpelExpressionParser PARSER = new SpelExpressionParser();
  private static final ParameterNameDiscoverer NAMES = new DefaultParameterNameDiscoverer();

  /** Empty for a method that is not locked. One that could not be is refused. */
  static Optional<LockedMethod> of(Method method) {
    Locked locked = AnnotatedElementUtils.findMergedAnnotation(method, Locked.class);
    if (locked == null) {
      return Optional.empty();
    }
    if ((method.getModifiers() & (Modifier.PRIVATE | Modifier.STATIC | Modifier.FINAL)) != 0) {
      throw misuse(method, "Spring cannot intercept a private, static or final method");
    }
    if (returnsEarly(method)) {
      throw misuse(method, "its work would go on after the lock; lock where that work runs");
    }
    List<Expression> keys = Stream.of(locked.keys()).map(PARSER::parseExpression).toList();
    return Optional.of(new LockedMethod(method, locked.lock(), keys, optionsOf(locked)));
  }

  List<String> keysFor(Object target, Object[] arguments) {
    var context = new MethodBasedEvaluationContext(target, method, arguments, NAMES);
    return keys.stream()
        .flatMap(key -> flatten(key.getValue(context)).map(value -> text(key, value)))
        .distinct()
        .toList();
  }

  private static boolean returnsEarly(Method method) {
    Class<?> type = method.getReturnType();
    if (Future.class.isAssignableFrom(type)) {
      // Under @Async the lock is taken on the thread that does the work.
      return Stream.of(method, method.getDeclaringClass())
          .noneMatch(place -> AnnotatedElementUtils.hasAnnotation(place, Async.class));
    }
    return Stream.of(CompletionStage.class, Callable.class, Flow.Publisher.class)
            .anyMatch(later -> later.isAssignableFrom(type))
        || ReactiveAdapterRegistry.getSharedInstance().getAdapter(type) != null;
  }

  private static LockOptions optionsOf(Locked locked) {
    LockOptions options =
        LockOptions.defaults()
            .waitFor(DurationStyle.detectAndParse(locked.waitFor()))
            .group(locked.group())
            .priority(locked.priority());
    options = locked.shared() ? options.shared() : options;
    options = locked.permits() == 1 ? options : options.permits(locked.permits());
    return locked.reentrant() ? options : options.notReentrant();
  }

  private static Stream<?> flatten(Object value) {
    if (value instanceof Collection<?> many) {
      return many.stream();
    }
    return ObjectUtils.isArray(value)
        ? Arrays.stream(ObjectUtils.toObjectArray(value))
        : Collections.singleton(value).stream();
  }

  private String text(Expression key, Object value) {
    if (value == null) {
      throw misuse(
          method,
          key.getExpressionString() + " is null; a parameter's name needs javac's -parameters");
    }
    if (ClassUtils.getMethod(value.getClass(), "toString").getDeclaringClass() == Object.class) {
      throw misuse(
          method,
          key.getExpressionString() + " has no toString, so equal values would be different keys");
    }
    return value.toString();
  }

  private static IllegalArgumentException misuse(Method method, String why) {
    return new IllegalArgumentException(
        "@Locked on " + ClassUtils.getQualifiedMethodName(method) + ": " + why);
  }
}
