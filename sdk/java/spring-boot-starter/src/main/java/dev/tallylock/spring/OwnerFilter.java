package dev.tallylock.spring;

import dev.tallylock.OwnerScope;
import dev.tallylock.Owners;
import jakarta.servlet.FilterChain;
import jakarta.servlet.ServletException;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.util.Collections;
import org.springframework.web.filter.OncePerRequestFilter;

/** Serves each request as the owner that its headers name, or as a fresh one. */
public final class OwnerFilter extends OncePerRequestFilter {
  @Override
  protected void doFilterInternal(
      HttpServletRequest request, HttpServletResponse response, FilterChain chain)
      throws ServletException, IOException {
    try (OwnerScope scope = Owners.from(name -> Collections.list(request.getHeaders(name)))) {
      chain.doFilter(request, response);
    }
  }
}
