"""Reading DXF: ezdxf decodes each entity, and these modules decide what is drawn."""
