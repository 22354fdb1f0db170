package dev.tallylock.model;

import java.util.List;

/** The answer to several adds, in their order. Unless all were admitted, none counts. */
public record Admissions(boolean admitted, List<Admission> results) {}
