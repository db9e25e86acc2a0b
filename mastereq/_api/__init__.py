"""The objects and functions behind `import mastereq`."""
