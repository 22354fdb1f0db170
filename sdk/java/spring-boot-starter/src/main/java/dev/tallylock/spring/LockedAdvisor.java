package dev.tallylock.spring;

import dev.tallylock.Tallylock;
import java.lang.reflect.Method;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Supplier;
import java.util.stream.Stream;
import org.aopalliance.intercept.MethodInterceptor;
import org.aopalliance.intercept.MethodInvocation;
import org.springframework.aop.framework.AopProxyUtils;
import org.springframework.aop.support.AopUtils;
import org.springframework.aop.support.StaticMethodMatcherPointcutAdvisor;
import org.springframework.core.annotation.AnnotationUtils;
import org.springframework.util.ReflectionUtils;

/** Puts a hold around each {@link Locked} method. */
final class LockedAdvisor extends StaticMethodMatcherPointcutAdvisor {
  /** Outside a transaction, so that the next holder sees what this one committed. */
  private static final int ORDER = LOWEST_PRECEDENCE - 100;

  private final transient Supplier<Tallylock> client;
  private final transient Map<Method, LockedMethod> methods = new ConcurrentHashMap<>();

  LockedAdvisor(Supplier<Tallylock> client) {
    this.client = client;
    setOrder(ORDER);
    setClassFilter(this::hasLockedMethods);
    setAdvice((MethodInterceptor) this::invoke);
  }

  @Override
  public boolean matches(Method method, Class<?> type) {
    return find(method, type) != null;
  }

  /** It reads them all, so that a misuse stops the app's start. */
  private boolean hasLockedMethods(Class<?> type) {
    return AnnotationUtils.isCandidateClass(type, Locked.class)
        && !Stream.of(
                ReflectionUtils.getUniqueDeclaredMethods(
                    type, ReflectionUtils.USER_DECLARED_METHODS))
            .filter(method -> matches(method, type))
            .toList()
            .isEmpty();
  }

  private LockedMethod find(Method method, Class<?> type) {
    return methods.computeIfAbsent(
        AopUtils.getMostSpecificMethod(method, type),
        specific -> LockedMethod.of(specific).orElse(null));
  }

  private Object invoke(MethodInvocation call) throws Throwable {
    LockedMethod locked = find(call.getMethod(), AopProxyUtils.ultimateTargetClass(call.getThis()));
    List<String> keys = locked.keysFor(call.getThis(), call.getArguments());
    return client.get().withLock(locked.lock(), keys, locked.options(), hold -> call.proceed());
  }
}
