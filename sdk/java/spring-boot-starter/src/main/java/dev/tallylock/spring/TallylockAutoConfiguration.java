package dev.tallylock.spring;

import dev.tallylock.Tallylock;
import java.time.Duration;
import org.springframework.aop.Advisor;
import org.springframework.aop.config.AopConfigUtils;
import org.springframework.beans.factory.ObjectProvider;
import org.springframework.beans.factory.config.BeanDefinition;
import org.springframework.beans.factory.support.BeanDefinitionRegistry;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.boot.autoconfigure.condition.ConditionalOnWebApplication;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.context.annotation.ImportBeanDefinitionRegistrar;
import org.springframework.context.annotation.Role;
import org.springframework.core.env.Environment;
import org.springframework.core.type.AnnotationMetadata;
import org.springframework.util.function.SingletonSupplier;

/** A client, {@link Locked}, and in a servlet app the {@link OwnerFilter}. */
@AutoConfiguration
@Import(TallylockAutoConfiguration.Proxies.class)
public class TallylockAutoConfiguration {
  @Bean
  @ConditionalOnMissingBean
  Tallylock tallylock(Environment environment) {
    Binder properties = Binder.get(environment);
    return new Tallylock(
        properties.bind("tallylock.address", String.class).orElse(null),
        properties.bind("tallylock.retry-for", Duration.class).orElse(null));
  }

  @Bean
  @Role(BeanDefinition.ROLE_INFRASTRUCTURE)
  static Advisor tallylockAdvisor(ObjectProvider<Tallylock> client) {
    return new LockedAdvisor(SingletonSupplier.of(client::getObject));
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnWebApplication(type = ConditionalOnWebApplication.Type.SERVLET)
  @ConditionalOnProperty(name = "tallylock.owner-filter", matchIfMissing = true)
  static class Web {
    @Bean
    @ConditionalOnMissingBean
    OwnerFilter tallylockOwnerFilter() {
      return new OwnerFilter();
    }
  }

  /** An app that has turned Spring Boot's own proxying off must not run unlocked. */
  static class Proxies implements ImportBeanDefinitionRegistrar {
    @Override
    public void registerBeanDefinitions(
        AnnotationMetadata metadata, BeanDefinitionRegistry registry) {
      AopConfigUtils.registerAutoProxyCreatorIfNecessary(registry);
    }
  }
}
